"""Rewriting the CasADi functions that an expression calls, so that both engines can run it."""
