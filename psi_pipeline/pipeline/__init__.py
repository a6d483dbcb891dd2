"""The stages of a run as plain functions, with one module for Dask and one for Prefect."""
