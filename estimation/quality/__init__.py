"""Judging a calibration: whether its constants can be used, and if not, why.

Start at `verdict`. It asks `bad_data` for bubbles and curves that disagree, `model_check` whether the misfit could move
the constants, and `run_limits` what the run itself cannot determine. Whatever they blame, a `refit` has borne out.
"""
