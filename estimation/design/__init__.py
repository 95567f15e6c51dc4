"""Predicting what an array of sensors can measure, before any run is made.

Start with `performance`. "The paper" is the one whose model and statistics docs/model.md describes. As there, A is a
concentration, A* the one at the inlet, and g the signal. `x` is ln(A), with A in mol/m^3.
"""
