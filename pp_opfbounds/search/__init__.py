"""What to solve next: a named relaxation, or whatever closes the gap soonest."""
