"""The best track and map from all of a drive's data at once."""
