"""Fitting a case's parameters to standards, which are runs at known concentrations.

Start at `calibrator`. Its `calibrate_case` gives a whole calibration, and its `find_best_fit` only the least-squares
fit. Both work on an `objective.Objective`, which gives the residuals as a pure function of the parameters.
"""
