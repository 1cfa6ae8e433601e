"""A fitted model as plain data, and what can be computed from it chunk by chunk."""
