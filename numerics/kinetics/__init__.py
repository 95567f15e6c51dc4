"""Mass-action kinetics at wall nodes, in the form that compiled code takes."""
