"""The experiments of the four papers that dtrace implements."""
