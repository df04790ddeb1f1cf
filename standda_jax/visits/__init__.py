"""The step in front of the fit for a table with subjects: values become departures.

Read `comparing`, which makes the two tables that are tested. `departures` judges one column, by the
`variation` that `fitting` finds for it. `windows` predicts a value from its neighbours, and
`constants` serves the columns that never change within a subject.
"""
