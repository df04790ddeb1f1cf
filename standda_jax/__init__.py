from standda_jax.inference.infer import infer
from standda_jax.network.layers import Dense, ReLU
from standda_jax.network.model import Model
