"""Reading networks of other frameworks.

Read `parse`. Each of `frameworks/` traces a network to a `signal`, through `operations` and
`spatial`, and `lowering` makes layers of its `steps`.
"""
