"""`StandDA`: tables in, a report out.

Read `standda`, then `plan` (what is settled for a whole run), `fitting` (training rows to a
`Fitted`) and `evaluate` (new rows to a `Report`). The other files are their steps.
"""

from standda_jax.estimator.standda import StandDA

__all__ = ["StandDA"]
