"""The `mqiv` command."""

from mqiv.cli._main import main

__all__ = ["main"]
