"""Finding the injections in measured curves."""
