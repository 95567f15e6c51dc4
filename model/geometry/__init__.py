"""The shapes of chambers: the rectangle, chips drawn as plans, and tagged meshes."""
