"""Meshes of chips: a plan of quadrilaterals, extruded in layers.

`drawing` turns a layout into faces, and `sizing` says how large their cells may be. `generate` then takes a graded
grid from `duct_grid` where it can, and otherwise an unstructured plan from `free_plan`, to which `boundary_layers` adds
thin cells along edges. The result is an `extrusion.Extrusion`.
"""
