"""Measured data: instruments' exports, tables, archives and sample sheets."""
