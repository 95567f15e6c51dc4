"""The projected model of a chip."""
