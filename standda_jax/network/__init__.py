"""Layers, the model, the parametric forward pass and the Flax importer."""
