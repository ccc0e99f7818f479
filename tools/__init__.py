"""Benchmarks, experiments and scripts. The package never imports them."""
