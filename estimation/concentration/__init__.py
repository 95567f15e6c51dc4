"""Estimating the inlet concentration from measured curves.

Start with `estimator`. It tabulates the response (`response_table`, `saturation_model`), forms the sum of squares
(`profile`), finds all its minima (`minima`) and puts an interval about each (`intervals`). `joint_fit`, `carry_over`
and `calibration_free` cover the runs in which more than the concentration is unknown.

Throughout the package, `x` is the natural logarithm of the concentration in mol/m^3.
"""
