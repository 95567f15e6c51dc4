"""The projected model of a chip, which is reduced twice.

The first reduction needs dolfinx's matrices, and is the one that is stored: `snapshots` solves for training fields, and
`regions` projects on them. The second is made for one case's flow: `stored` reads the first as a discretisation,
`wall_modes` picks a few nodes on each sensor, and `model` is the solver. Far past saturation, `arrival_law` supplies
the field that the inlet brings.

A sensor's *wake* is the depletion that its uptake causes, over itself and downstream. An *anchor* is a set of the fine
matrices, assembled at one flow rate: see `numerics.transport`.
"""
