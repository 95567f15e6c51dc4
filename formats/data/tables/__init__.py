"""Reads delimited text and worksheets as curves, however people lay them out.

A file becomes rows of text (`sheets.py`), among which the header is found (`header.py`). Each column gets a role
(`layout.py`), the rows are parsed into numbers (`columns.py`), and those are cut into curves (`curves.py`).

A table in long form stacks its curves, and has columns of labels that say which curve each row belongs to.
"""
