"""`penalty="auto"`: one run through candidates from ridge to the trace norm, on held-out rows."""
