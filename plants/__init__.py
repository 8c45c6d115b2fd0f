"""The built-in plants, a module or a package each. `pw.load_plant` finds them by name."""
