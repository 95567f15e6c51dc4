"""Delimited text and worksheets as curves, however people lay them out."""
