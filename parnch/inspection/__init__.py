"""Looking without running: at an installation, at a run directory, and at a case's needs."""
