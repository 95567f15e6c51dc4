"""What is simulated, and the pieces that every solver shares."""
