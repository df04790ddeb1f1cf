"""The step in front of the fit: what is plainly wrong in a table. It gives no p-values.

Read `screen`, which calls `limits`, `apart` with `causes`, and `copies`. Each returns the table
that `queries` describes. `curves` says how far out a value lies in its column.
"""
