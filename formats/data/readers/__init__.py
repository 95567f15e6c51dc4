"""Has one module for each format of measured data. `reader.py` says what such a module must offer."""
