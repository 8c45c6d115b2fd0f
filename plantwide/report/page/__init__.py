"""The HTML page of a comparison, with its block diagrams."""
