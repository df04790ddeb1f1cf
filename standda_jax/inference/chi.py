"""The chi test: the Mahalanobis distance of a flagged row from the unflagged rows' mean."""

from functools import partial

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.tree_util import Partial
from jaxtyping import Array, Float, Scalar

from standda_jax.inference.chi_tails import beta_tails, chi_tails
from standda_jax.inference.contrast import Contrast
from standda_jax.inference.line import Line


def chi_line(contrast: Contrast, cov: Float[Array, "d d"], cov_dof: Scalar | None) -> Line:
    """The line that keeps the direction of the difference.

    z^2 = delta'V^-1 delta / (c'Uc), and X moves along (Uc) delta' / (c'Uc z). If V is a sample
    covariance with `cov_dof` degrees of freedom, z^2 / (z_obs^2 + cov_dof) is a beta variable.
    """
    whitened = solve_triangular(jnp.linalg.cholesky(cov), contrast.delta, lower=True)
    distance = jnp.linalg.norm(whitened)
    z, zero = distance / contrast.sd, jnp.zeros(())
    if cov_dof is None:
        tails, upper = Partial(partial(chi_tails, len(cov)), z), jnp.array(jnp.inf)
        log_naive_p = chi_tails(len(cov), zero, z).above
    else:
        tails = Partial(partial(beta_tails, len(cov)), z, cov_dof)
        upper = cov_dof / (jnp.sqrt(z**2 + cov_dof) + z)
        log_naive_p = tails(zero).above
    return Line(
        row=contrast.row,
        movers=contrast.row[None],
        pace=contrast.pace,
        direction=contrast.delta / distance,
        lower=-z,
        upper=upper,
        tails=tails,
        statistic=z,
        sd=jnp.ones(()),
        log_naive_p=jnp.minimum(log_naive_p, 0.0),
        defined=contrast.delta.any(),
    )
