"""The fast engine: its passes over memory, their exchanges, and the work array."""
