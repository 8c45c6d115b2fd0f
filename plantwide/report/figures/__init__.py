"""The figures of each kind of result, in one style."""
