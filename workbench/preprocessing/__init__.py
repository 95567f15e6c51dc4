"""Turns the curves that were read into the runs that are fitted.

`treatment.py` says what a treatment of runs is, and `preparation.py` applies the treatments in order.
"""
