"""Builds queries and reads Prometheus. It never judges."""
