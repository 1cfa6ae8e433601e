"""The papers' own algorithms, and the rivals that they were raced against."""
