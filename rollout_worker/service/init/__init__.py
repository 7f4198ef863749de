"""`rollout init`: looks at a service in Prometheus and proposes a schedule for it. Start with propose.py."""
