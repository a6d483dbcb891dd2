"""Candidate search and groups, for either kind of record."""
