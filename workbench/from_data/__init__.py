"""Writing a one-to-one case from measured runs, as `init --from` does.

`infer_case` fills in a `draft.Draft`: its injections by `injections`, unless they are `typed_injections`; its
constants by `starting_values`; and its [fit] table by `fit_table`.
"""
