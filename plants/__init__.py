"""The built-in plants, one module each. `pw.load_plant` finds them by name."""
