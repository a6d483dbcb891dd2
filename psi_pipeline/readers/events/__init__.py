"""Rows of times to sequences of events."""
