"""The cases that benchmarks, studies and tests share."""
