"""Convex relaxations of a case. `model` holds what they share, and each part adds its own rows."""
