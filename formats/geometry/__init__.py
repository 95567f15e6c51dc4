"""Users' drawings and meshes."""
