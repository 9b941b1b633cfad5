"""Convergence, coarsening statistics, timing and figures."""
