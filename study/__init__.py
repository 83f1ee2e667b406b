"""The default method against its peers, and the paper's comparisons: ``python -m study OUT``."""
