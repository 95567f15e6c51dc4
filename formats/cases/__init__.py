"""Case files, read and written."""
