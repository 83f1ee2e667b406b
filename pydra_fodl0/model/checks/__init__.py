"""Moved to `pydra_fodl0.quality`."""
