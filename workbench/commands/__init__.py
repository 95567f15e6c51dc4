"""One module for each command. Each imports its numerics only when it runs."""
