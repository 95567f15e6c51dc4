"""Meshes of chips: a plan of quadrilaterals, extruded in layers."""
