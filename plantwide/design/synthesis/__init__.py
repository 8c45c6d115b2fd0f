"""The search for a control structure."""
