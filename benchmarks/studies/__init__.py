"""Long seeded studies of accuracy. Each exits with 1 if it misses a figure. `make verify` runs them all."""
