"""Estimating the inlet concentration."""
