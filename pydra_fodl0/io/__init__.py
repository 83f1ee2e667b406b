"""Private. Files, and every foreign convention, one module each."""
