"""Writing a case from measured runs."""
