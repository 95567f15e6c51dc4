"""The steady flow through a chip."""
