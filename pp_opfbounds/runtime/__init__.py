"""Time limits, workers and the progress bar. They know nothing of what is being computed."""
