"""How far to trust each test's p-values, in plain words."""

from standda_jax.estimator.policies import POLICIES

NAIVE = (
    "Do not read these p-values as error rates: the 'naive' method ignores that the rows were "
    "picked for their high scores."
)
PROMISES = {
    "student": "These p-values allow for heavy tails. They are exact for the distribution that was "
    "fitted to the training rows. Real rows only resemble it, so the error rate is measured, not "
    "proved, and on some tables it is higher than stated: see docs/choosing.md.",
    "conformal": "These p-values assume no distribution, only that normal target rows are like the "
    "calibration rows.",
}
GAUSSIAN_PROMISE = (
    "These p-values assume Gaussian target rows. A check found no sign against that. They are "
    "exact for such rows, given their covariance."
)


def promise(test: str, violations: list[str]) -> str:
    """Say what a test's p-values are worth, given what speaks against a Gaussian target."""
    if not POLICIES[test].assumes_gaussian:
        return PROMISES[test]
    if not violations:
        return GAUSSIAN_PROMISE
    return (
        "Do not read these p-values as error rates: they assume Gaussian target rows with a known "
        f"covariance, and may be far too small here. {' '.join(violations)} The 'student' test is "
        "made for such tables: see docs/choosing.md."
    )
