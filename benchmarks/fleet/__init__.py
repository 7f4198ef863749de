"""Benchmark 3: many rollouts on real Celery workers, Redis, PostgreSQL and Prometheus."""
