"""The way from the problem that the user asked to its outcome, with a file for each feature."""
