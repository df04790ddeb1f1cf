"""A selective p-value after any selection that is written in JAX.

Read `along_line`, which interprets a function along a line, and then `search`, which walks that
line. `moving` and `rising` are what the interpreter carries, `arithmetic` and `branches` are its
rules, and `plain_check` compares it with the plain function. `testing` is the public test.
"""
