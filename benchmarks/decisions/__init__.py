"""Benchmark 1: how often a rollout is rolled back wrongly, and how much harm a fault does first."""
