"""The same closed loops for other tools, each in the fastest form that we could find."""
