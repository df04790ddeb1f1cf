"""siReLU: one function, with a plain XLA and a Pallas Triton implementation."""
