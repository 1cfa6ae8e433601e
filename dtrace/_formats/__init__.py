"""The files that hold saved models and checkpoints. docs/formats.md describes them."""
