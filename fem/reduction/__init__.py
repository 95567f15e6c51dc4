"""What FEM hands to the reduction of a chip."""
