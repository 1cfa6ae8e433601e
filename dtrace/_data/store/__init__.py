"""dtrace's own format on disk."""
