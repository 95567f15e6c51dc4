"""Measured runs, lined up against a model."""
