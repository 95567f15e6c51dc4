"""Pictures of a chip: its plan, which is its view from above, and the fields in it."""
