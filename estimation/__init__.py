"""Fits, uncertainty and array design, for any solver."""
