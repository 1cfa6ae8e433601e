"""Solvers that work on a few blocks of W's entries at a time."""
