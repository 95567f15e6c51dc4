"""Numerical parts that the solvers share: kinetics, time steps, forecasts, graded grids and the transport seam."""
