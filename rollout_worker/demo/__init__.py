"""A sample service, its traffic and its Prometheus."""
