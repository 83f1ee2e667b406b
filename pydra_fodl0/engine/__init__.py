"""Private. Runs the workflow for the command: work folders, workers, progress and publishing."""
