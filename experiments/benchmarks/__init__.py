"""Benchmarks, each run as `python -m zoo_experiments.benchmarks.NAME` on an idle machine."""
