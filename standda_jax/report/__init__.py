"""What the estimator returns, and how it reads in a terminal and on a page.

Read `report`, then `contents` and `wording`, which both `terminal` and `page` draw on.
"""

from standda_jax.report.report import Report

__all__ = ["Report"]
