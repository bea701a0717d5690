"""Benchmarks. `python -m benchmarks` is the main one; docs/benchmarks.md describes it."""
