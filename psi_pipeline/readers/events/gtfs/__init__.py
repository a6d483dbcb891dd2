"""GTFS feeds: a trip is a record, and its stops are the labels."""
