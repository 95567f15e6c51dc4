"""Sweeps of reduced models against the PDE."""
