"""Benchmarks, one topic a module. Run them through scripts/benchmark and scripts/paper."""
