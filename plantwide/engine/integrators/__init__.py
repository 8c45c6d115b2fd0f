"""Integration inside the kernel: methods, step sizes and error scales."""
