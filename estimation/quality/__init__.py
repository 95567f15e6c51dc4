"""Judging a calibration: whether its constants can be used, and if not, why.

Start at `verdict`. It asks `bad_data` for bubbles and curves that disagree, `model_check` whether the misfit could move
the constants, and `run_limits` what the run itself cannot determine. A suspected fault is confirmed by a `refit`.

Errors and shifts of constants are in e-folds, the natural logarithm of a ratio: 0.1 is about 10%, and 0.69 is twofold.
"""
