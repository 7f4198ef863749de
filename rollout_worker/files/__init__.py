"""Reads YAML and JSON as people save it, and reports every mistake with its file and line."""
