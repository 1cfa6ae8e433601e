"""Solvers for the trace norm that hold W as a product of two factors."""
