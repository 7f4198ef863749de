"""The simulated service on a real Prometheus: every request is counted once, or its interval is blind."""
