"""How a detector trains for each test."""

from typing import NamedTuple

GAUSSIAN, ROBUST = "l1", "student"


class Policy(NamedTuple):
    """What the estimator needs to know of a test, besides its mathematics."""

    learns: tuple[str, ...]  # the arguments of `infer` that come from training rows
    assumes_gaussian: bool = False
    # Whether it learns from target rows that the scaling and the networks must not see.
    sets_rows_aside: bool = False
    # Whether equal rows go to one fold, so that no row is tested by a model that saw its copy.
    keeps_copies_together: bool = True


POLICIES = {
    "student": Policy(("null",)),
    "l1": Policy(("cov",), assumes_gaussian=True),
    "chi": Policy(("cov", "cov_dof"), assumes_gaussian=True, sets_rows_aside=True),
    # Its proof needs rows that are dealt out one by one: a record that is common among the tested
    # rows must be as common among the calibration rows.
    "conformal": Policy(("calibration",), sets_rows_aside=True, keeps_copies_together=False),
}
