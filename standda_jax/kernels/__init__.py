"""siReLU, alone and fused with a dense layer, in plain XLA and in Pallas Triton."""
