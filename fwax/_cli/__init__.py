"""The `fwax` command."""

from fwax._cli.commands import main

__all__ = ["main"]
