"""The problem as immutable per-unit arrays, its graph, and intervals that hold its solutions."""
