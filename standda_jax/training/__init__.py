"""Flax modules and the Optax loops that train them. Read `train` first."""
