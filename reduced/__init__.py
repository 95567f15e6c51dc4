"""Fast surrogates of the PDE. They need no dolfinx."""
