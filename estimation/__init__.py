"""Statistics on top of any solver: estimates of a concentration, calibration, and the design of arrays.

`data` lines measured curves up against a model, and `statistics` holds what all fits share. `concentration`,
`calibration` and `design` build on those two. `protocol` finds the injections in curves that do not state them.
"""
