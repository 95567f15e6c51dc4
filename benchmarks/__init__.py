"""Benchmarks and studies. Run one from the checkout's root, as `python -m benchmarks.timing.speed`."""
