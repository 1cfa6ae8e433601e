"""Running one job on one data set: its plan, risks, solver, progress and checkpoint."""
