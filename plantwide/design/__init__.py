"""Finding control structures for a plant, and their tunings of least loss."""
