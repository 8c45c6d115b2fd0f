"""The closed loop as one symbolic program, and the two engines that run it."""
