"""A simulated left hemisphere with known fibres, and what is measured on it."""
