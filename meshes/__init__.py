"""Tagged chamber meshes: built by Gmsh, read and written through meshio."""
