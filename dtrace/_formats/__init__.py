"""The files that hold saved models and checkpoints. docs/reference/formats.md describes them."""
