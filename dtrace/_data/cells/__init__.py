"""AnnData: its members, several files as one, and what is done to counts."""
