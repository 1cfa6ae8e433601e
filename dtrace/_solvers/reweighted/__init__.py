"""Solvers that replace the penalty by a weighted ridge that lies above it."""
