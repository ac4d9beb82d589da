"""Benchmarks of pp_opfbounds. Run `python -m benchmarks --help` in the project's folder."""
