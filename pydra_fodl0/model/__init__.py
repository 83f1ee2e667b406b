"""Private. Arrays in, arrays out; every direction is in the world frame."""
