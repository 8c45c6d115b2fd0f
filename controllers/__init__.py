"""The built-in blocks, one module a family. Each module names its blocks in `BLOCKS`.

`pid`, `selectors` and `signals` stand alone, and are the ones to read first. The model-based blocks
get their analysis from `plantwide.toolkit`, and each family keeps its own parts in a package:
`_feedback`, `_kalman` and `_rto`.
"""
