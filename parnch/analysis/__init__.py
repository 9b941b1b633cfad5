"""What a user asks of results: convergence, coarsening, morphology and figures."""
