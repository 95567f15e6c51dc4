"""Refining a user's mesh toward its sensors. Cells are only ever cut, so the shape stays exactly as it was given.

`refine.py` is the way in. `sizing.py` says how small cells must be, and `boundary.py` and `distances.py` where.
`bisection.py` and `layers.py` do the cutting, on the `Pieces` of `pieces.py`. `resolution.py` judges
whether a mesh needs any, and `roundness.py` whether it has lost a sensor's shape.
"""
