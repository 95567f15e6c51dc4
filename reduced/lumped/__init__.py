"""Models with well-mixed compartments in place of a field."""
