"""The projected model of the 2-D rectangle."""
