"""How far a design has come, and whether its time is up."""

import math
import time
from collections.abc import Callable


class Clock:
    """`limit` is in seconds, and `progress` is told the share of the work that is done."""

    def __init__(
        self, limit: float | None = None, progress: Callable[[float], None] | None = None
    ) -> None:
        self._limit, self._started = limit or math.inf, time.monotonic()
        self.tell = progress or (lambda share: None)
        self.cut_short = False

    def is_over(self, share: float = 1.0) -> bool:
        """Whether that share of the time is spent. Ask only about work that is then left out."""
        over = time.monotonic() - self._started > share * self._limit
        self.cut_short |= over
        return over
