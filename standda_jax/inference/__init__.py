"""Selection, the test's line, the line search, tails and `infer`."""
