"""Measuring speed: `bench`, scaling studies, and the baselines that they race."""
