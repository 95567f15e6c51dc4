"""What a running solve writes: frames of its fields, and checkpoints."""
