"""The search for a structure's tunings of least loss."""
