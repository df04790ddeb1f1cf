"""Users' files: from bytes to tables of numbers, and back. Nothing is guessed silently."""
