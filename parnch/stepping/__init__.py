"""Exponential time differencing: φ functions, schemes and step control."""
