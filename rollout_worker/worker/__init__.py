"""The Celery worker, its beat, and the broker of the embedded default."""
