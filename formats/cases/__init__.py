"""Case files, read and written. Start at `read_case.py`."""
