"""Private. Argument parsing and messages."""
