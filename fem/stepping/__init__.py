"""Implicit time steps of the bulk and the surface together."""
