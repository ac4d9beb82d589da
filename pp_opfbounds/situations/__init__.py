"""The user's steps and scenarios as a joint problem, and its results in their words."""
