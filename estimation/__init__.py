"""Statistics on top of any solver: estimates of a concentration, calibration, and the design of arrays.

`data` lines measured curves up against a model, and `statistics` holds what all fits share. `concentration`,
`calibration` and `design` build on those two, and `quality` judges a calibration. `protocol` finds the injections in
curves that do not state them. `standard_curves` needs no solver: it fits steady responses against concentration, and
reads unknowns off them.

Words that are used throughout:

- e-fold: a change of 1 in a natural logarithm, which is a factor of e. Most widths and steps are given in these.
- share: a fraction, where 1 is the whole.
- shared and local: a shared parameter has one value for all curves, and a local one has a value for each.
- to fit out: to fit a nuisance term, such as a baseline, and go on with what it leaves.
- open end: a side of an interval on which the data set no bound.
- departure: the model's signal less its signal at rest.
- switch: a time at which the protocol steps, as from sample to buffer.
- film: transport that is given by one coefficient, in place of a chamber.
- freedom: a number of degrees of freedom.
"""
