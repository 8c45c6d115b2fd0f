"""From a program to SIMD machine code."""
