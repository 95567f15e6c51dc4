"""Meshes of the 2-D rectangle."""
