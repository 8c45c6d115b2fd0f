"""Measurement invariants, by the null-space theorem or by elimination."""
