"""Fitting a case's parameters to runs at known concentrations."""
