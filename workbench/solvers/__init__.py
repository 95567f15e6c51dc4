"""Choosing and making the solver for a case."""
