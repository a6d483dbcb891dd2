"""CSV, Parquet, xlsx, JSON and SQL, to one shape of rows."""
