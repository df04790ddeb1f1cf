"""Arrays in, a fixed map out: how a domain's rows get to the networks' scale.

Read `scaler`, which is a chain of steps, and `fitting`, which puts the chains together. The steps
are `relations`, `groups` and `normal_scores`, whose maps come from `column_maps`. `plain` has the
scalings of the other tests.
"""

from standda_jax.pickles import old_record

# The first release had a module of this name, and its pickles look for their class here.
Scaler = old_record(__name__, "Scaler")
