"""The `greybox-bo` command."""

from greybox_bo.cli.main import main

__all__ = ["main"]
