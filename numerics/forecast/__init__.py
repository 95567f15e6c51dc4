"""A rough forecast of a run, from which solvers size their meshes and error budgets."""
