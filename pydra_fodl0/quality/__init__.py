"""Whether a scan can be believed, and where its brain is."""
