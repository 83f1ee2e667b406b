"""Private. From finished fits, through MRtrix, to a connectome or a comparison of two groups."""
