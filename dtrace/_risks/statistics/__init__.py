"""What the first pass learns: moments, and a sample of the rows."""
