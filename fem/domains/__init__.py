"""Where the PDE is solved: the 2-D rectangle, a chip meshed from its layout, or a user's mesh.

`domain.py` says what the solver may ask of any of them, and `selection.py` picks the one for a case.
"""
