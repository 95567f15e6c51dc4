"""What flowsense is timed against."""
