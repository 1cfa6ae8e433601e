"""A pass over the rows: blocks, the sums that workers compute, and where they run."""
