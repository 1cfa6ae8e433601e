"""Paths and URLs: reaching them, trying again, and replacing what they hold."""
