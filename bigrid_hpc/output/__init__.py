"""A run's folder and all that is written to it."""
