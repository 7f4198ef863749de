"""Finds the mistakes in a guard or its metrics that would keep it from seeing a fault."""
