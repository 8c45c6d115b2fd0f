"""The closed loop as a program: plant, instruments, controllers and the totals of a run."""
