"""Every general method on every plant."""
