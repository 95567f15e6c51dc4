"""Reduced models: small systems of ODEs that stand in for the transport equation, and are solved without dolfinx.

`lumped` has the compartment models. The projected model is in `rectangle` for the 2-D rectangle and in `chip` for any
other chamber. Both choose their order with `selection`, and build their bases with `projection`. `engine` steps them
all in time.
"""
