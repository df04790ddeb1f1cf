"""From a model and rows to selective p-values.

Read `infer`, then `problem`, `selection` (which rows are flagged), `hypotheses/` (each test's line
and tails), `methods` and `search/` (the region on that line). `schedule` and `rounds` share out the
work, and `region` and `confidence` are the other two entry points.
"""
