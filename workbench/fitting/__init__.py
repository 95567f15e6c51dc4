"""What `calibrate` does with treated runs: a fit for each sample, and the plate that they make together."""
