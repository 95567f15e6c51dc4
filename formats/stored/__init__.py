"""What flowsense writes and later opens again: results and stored models."""
