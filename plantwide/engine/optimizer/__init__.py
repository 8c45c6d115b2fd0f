"""Nonlinear programs, solved inside the kernel."""
