"""What an array can measure, before any run."""
