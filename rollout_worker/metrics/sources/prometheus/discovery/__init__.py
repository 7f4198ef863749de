"""Finds a service's request counter, latency histogram and cohort label among its own series.

It knows no library by name. It goes by the words in metrics' names, the values of their labels, and which
of them count the same traffic. Start with choose.py; describe.py turns its choice into guards.
"""
