"""The group level: the state of every scan, and its figures beside the others'."""
