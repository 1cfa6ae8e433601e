"""Least squares without tasks, in the eigenvectors of the Gram matrix or of the rows' kernel."""
