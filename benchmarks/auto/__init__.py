"""The race of `penalty="auto"`. README.md in this folder has the method."""
