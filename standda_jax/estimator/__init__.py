"""`StandDA`: tables in, a report out.

Read `standda`, then `plan` (what is settled for a whole run), `fitting` (training rows to a
`Fitted`) and `evaluate` (new rows to a `Report`). Only `standda` needs scikit-learn, which takes a
second to import, so the command calls the others directly.
"""

from typing import Any


def __getattr__(name: str) -> Any:
    """The first release's pickles look for the class here."""
    if name != "StandDA":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from standda_jax.estimator.standda import StandDA

    return StandDA
