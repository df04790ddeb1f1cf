"""Saved detectors: one safetensors file. docs/saving.md has the format."""
