"""Scenario files: their keys, their script, and reading and writing them."""
