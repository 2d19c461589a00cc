"""What users see: the optimizer, the solver, their options, results and states."""
