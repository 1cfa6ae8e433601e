"""Recipes for the benchmarks' data files. README.md in this folder names their sources."""
