"""What a user asks of results: convergence, coarsening, morphology, drops, phases and figures."""
