"""The walk along a test's line, and the bounds that spare it steps.

Read `line`, then `walk` and `order`. `bounds` and its `queue` settle most of the line ahead of the
walk, and `shortlist` most rows of a large table. `piece` is the over-conditioned baseline.
"""
