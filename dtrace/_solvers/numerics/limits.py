"""Limits that come from floating point, and are the same for every solver."""

# A floor for curvatures that may be zero. Its reciprocal can still be squared without overflow.
TINY_CURVATURE = 1e-100
# A floor for a divisor whose dividend vanishes with it, so that 0 / 0 gives 0.
TINY = 1e-300
# A step that has been halved this often is below the last of a float64's 53 bits.
HALVINGS = 60
