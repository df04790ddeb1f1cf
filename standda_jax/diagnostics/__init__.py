"""Checks of the tables, which return data. `report/` words it.

Read `note`. `columns` and `normality` look at training rows, `batches` at new ones, `logs` at the
rows' order, and `differences` at how the groups differ.
"""
