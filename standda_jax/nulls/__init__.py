"""What each test learns from training rows, one file each, with a typed record.

Read `base`, then `gaussian` and `conformal`, which are short. The default is `student`, which
draws on `suspects`, `held_out` and `tails`. None of them needs a network.
"""
