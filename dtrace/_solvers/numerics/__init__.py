"""General methods that the solvers share. They know nothing of risks or penalties."""
