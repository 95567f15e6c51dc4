"""flowsense: simulate biosensor arrays in flow, and read concentrations from them."""

__version__ = "0.1.0"
