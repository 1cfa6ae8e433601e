"""The sketch: a few scores of the rows that hold the curvature, and the model built on them."""
