"""Parallel transforms behind one interface, `engine.Engine`. They know no physics."""
