"""The `dtrace-learn` command. Commands import the library when they run, so that help is quick."""

from dtrace._cli.app import main

__all__ = ["main"]
