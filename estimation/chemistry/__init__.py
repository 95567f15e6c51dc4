"""Choosing among surface chemistries: one-to-one binding, two sites, two states and a bivalent analyte.

Start at `comparison.compare`. `starts` derives each chemistry's starting values from the one-to-one fit, and `binning`
reduces each curve to a few dozen medians. `binned_fit` fits those, with weights from `blemishes`, which models an
instrument's artefacts, such as drifts and jumps, as correlated noise.
"""
