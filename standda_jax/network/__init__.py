"""The detector in pure JAX, and its forward passes: plain, along a line, and on an ellipsoid.

Read `layers`, then `model` and `forward`.
"""
