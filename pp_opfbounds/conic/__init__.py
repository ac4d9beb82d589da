"""Conic programs whose rows carry their rounding errors, and bounds on them that hold whatever a solver does."""
