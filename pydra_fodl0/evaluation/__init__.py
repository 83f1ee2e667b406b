"""Private. Simulation and scores."""
