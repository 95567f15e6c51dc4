"""Choosing among surface chemistries: one-to-one binding, two sites, two states and a bivalent analyte.

Start at `comparison.compare`. It fits each chemistry from the `starts` that the one-to-one fit suggests. That is a
`binned_fit`, on curves that `binning` has cut down, with weights that allow for the `blemishes` of instruments.
"""
