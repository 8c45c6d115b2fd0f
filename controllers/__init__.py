"""The built-in blocks, one module a family. Each module names its blocks in `BLOCKS`."""
