"""siReLU, alone and fused with a dense layer. Read `si_relu`, then `xla` and `triton`."""
