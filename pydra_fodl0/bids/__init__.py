"""Private. The BIDS app: a study's scans in, a derivatives data set out."""
