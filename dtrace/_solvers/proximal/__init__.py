"""Solvers that take proximal steps on the whole of W."""
