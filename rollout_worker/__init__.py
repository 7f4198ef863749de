"""Ramps a feature flag step by step, guarded by Prometheus."""
