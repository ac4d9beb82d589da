"""A planner's questions: how much each bus can take, and what the grid can exchange."""
