"""What no penalty holds: the intercept, and the coefficients of free features."""
