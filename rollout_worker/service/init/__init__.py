"""`rollout init`: looks at a service's metrics and proposes a schedule for it. Start with propose.py."""
