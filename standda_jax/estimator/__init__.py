"""`StandDA`: tables in, a report out.

Read `standda`, then `fitting` (training rows to a `Fitted`) and `testing` (new rows to a `Report`).
The other files are their steps.
"""

from standda_jax.estimator.standda import StandDA

__all__ = ["StandDA"]
