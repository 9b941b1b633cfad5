"""A case brought to life on some ranks: its engine, its operator and its state."""
