"""Adaptive BDF time stepping, shared by FEM and the reduced models."""
