"""`python -m standda_jax` is the `standda` command."""

import sys

from standda_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
