"""Measuring a solve's error, refining it, and saying where it falls short."""
