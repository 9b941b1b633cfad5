"""A run from start to stop: schedules, stop requests, checkpoints and resuming."""
