"""Which control structure earns the most when disturbances hit?

Describe a process with `Model`, wire `Block`s to it in a scenario, and rank them with `compare`.
"""

import time as _time
from pathlib import Path

import lazy_loader

__version__ = "0.1.0"
_IMPORTED_AT = _time.time()  # see imports.py

# In a checkout, plants/, controllers/ and scenarios/ lie beside this folder and not inside it.
_checkout = Path(__file__).parent.parent
if (_checkout / "runner.py").is_file() and (_checkout / "plants").is_dir():
    __path__.append(str(_checkout))

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
