"""Single records and pairs: loading, comparing in words, features and plots."""
