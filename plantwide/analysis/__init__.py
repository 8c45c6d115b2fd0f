"""What can be computed from a plant without simulating it."""
