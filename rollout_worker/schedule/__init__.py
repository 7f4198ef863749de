"""The schedule model and its loader."""
