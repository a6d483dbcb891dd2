"""The output folder: schemas, locking, publishing and reading back."""
