"""The flag model and its evaluation. Pure: no I/O, no randomness, nothing from the rest of the project."""

from rollout_worker.evaluator.bucketing import bucket

__all__ = ["bucket"]
