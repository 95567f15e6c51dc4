"""Meshes of chips: a plan of quadrilaterals, extruded in layers.

`drawing` turns a layout into faces, and `sizing` says how large their cells may be. `generate` then takes a graded
grid from `duct_grid` where it can, and otherwise an unstructured plan from `free_plan`, to which `boundary_layers` adds
thin cells along edges. The result is an `extrusion.Extrusion`.

A *plan* is the 2-D mesh of the chamber as seen from above. To *pave* is to fill polygons with unstructured cells. The
*openings* are the inlet and the outlet. `points @ [1, 1j]` turns points into complex numbers, for angles and turns.
"""
