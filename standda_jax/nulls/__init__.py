"""What each test learns from training rows, one file each, with a typed record.

Read `base`, then `gaussian` and `conformal`, which are short. The default is `student`, which calls
`suspects`, `measuring` and `tails` in turn. None of them needs a network.
"""
