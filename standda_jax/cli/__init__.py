"""The `standda` command.

Read `main`, then `flags`. Each command is the file of its name, and `steps` has what they share.
"""

from standda_jax.cli.main import main

__all__ = ["main"]
