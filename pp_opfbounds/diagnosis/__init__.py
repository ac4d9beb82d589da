"""What can be said about one net beyond its bounds: what binds, what is in conflict, and what would help."""
