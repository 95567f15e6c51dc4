"""Reads measured data: instruments' exports, tables, archives and sample sheets. Start at `read_data.py`."""
