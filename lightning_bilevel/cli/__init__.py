"""The `lightning-bilevel` command."""

from lightning_bilevel.cli.parser import BilevelCLI, main

__all__ = ["BilevelCLI", "main"]
