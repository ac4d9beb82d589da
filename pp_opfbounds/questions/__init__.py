"""What the user asks beyond the net: an objective and constraints, in the names of the result tables."""
