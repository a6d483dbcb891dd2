"""Files and databases to records or rejects."""
