"""Solvers that hold W as a weighted set of atoms, and ask an oracle for more."""
