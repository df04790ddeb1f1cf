"""Reading networks of other frameworks.

Read `parse`. Each `from_` file traces its framework to a `signal`, which `lowering` makes layers.
"""
