"""The regions of active constraints, over the ranges of the disturbances."""
