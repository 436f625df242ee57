"""The suites that scripts/benchmark.py runs, one a file."""
