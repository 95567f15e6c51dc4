"""From the curves that were read to the runs that are fitted."""
