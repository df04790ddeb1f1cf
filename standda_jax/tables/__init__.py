"""Users' tables: from files, DataFrames and arrays to rows of numbers. Nothing is guessed silently.

Read `columns` for tables in memory. For files read `loading`, then `table`,
`formats/` and `roles`.
"""
