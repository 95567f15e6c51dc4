"""Measured runs, the treatments that labs give their curves, and how their samples line up with a model's output."""
