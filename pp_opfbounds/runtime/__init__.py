"""Time limits, workers, the progress bar and process-wide settings. They know nothing of what is being computed."""
