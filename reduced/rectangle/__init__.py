"""The projected model of the 2-D rectangle.

`model` is the solver, and `systems` builds and caches the small systems among which it chooses. Those are either modes,
reduced from the fine discretisation in `spectral`, or the `slices`. Both rest on `elements`. Far past saturation,
`free_field` supplies the field that the inlet brings.
"""
