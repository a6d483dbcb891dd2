"""`psi export`: the kept records, read again from their sources. `run.py` has the order."""
