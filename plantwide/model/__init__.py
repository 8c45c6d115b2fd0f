"""Descriptions: plants, blocks, and the wiring of blocks into a control structure."""
