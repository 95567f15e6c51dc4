"""The PDE solver, on dolfinx.

`run.py` makes a whole run, and `solver.py` serves fits. Both have `accuracy/refinement.py` call `mesh_solver.py` on
finer and finer meshes, which come from the case's domain in `domains/`.
"""
