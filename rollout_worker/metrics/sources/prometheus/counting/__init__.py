"""Turns the samples of Prometheus's counters into counts. `reader.py` joins the parts."""
