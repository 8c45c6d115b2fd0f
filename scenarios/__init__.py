"""The built-in scenarios, as TOML files, and one package for each publication."""
