"""Where the PDE is solved: the rectangle or a chip, with its meshes and function spaces."""
