"""The tracts of a study: one row for each scan, and its z-scores against controls."""
