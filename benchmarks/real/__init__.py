"""dtrace against scikit-learn on real problems. docs/benchmarks.md gives the rules."""
