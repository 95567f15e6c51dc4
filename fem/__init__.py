"""The PDE solver on dolfinx."""
