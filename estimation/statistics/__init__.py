"""Noise, misfit and confidence, as all fits use them."""
