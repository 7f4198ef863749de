"""Counting for the sources that can say how many requests there were in each interval: SQL and Datadog."""
