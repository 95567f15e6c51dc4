"""The process and the machine: compiling, caching, timing, MPI and signal handlers."""
