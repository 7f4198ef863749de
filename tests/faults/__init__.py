"""Seeded faults on real processes. `python -m tests.faults` runs many; the tests run a few."""
