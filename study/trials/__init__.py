"""Trials: what is done with a condition's scans, for one method at a time.

A trial is a frozen dataclass whose ``run(scans, method, folders)`` yields rows of results.
"""
