"""The walks along a test's line, and the bounds that spare them steps.

Read `line`, then `line_search`, which is the paper's Algorithm 2, and `inward`, its short form for
a ray. `bounds` settles most of a line ahead of the search, and `shortlist` most rows of a table.
"""
