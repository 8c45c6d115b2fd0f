"""The plant at steady state: its optimum, and how that moves."""
