"""What is known of one structure on one plant before it is ranked, and how that is stored."""

import json
from dataclasses import asdict, dataclass, field
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from plantwide.study.results.ranking import Contender

DEFAULT, TUNED = "default", "tuned"
TRUE, WRONG = "true", "wrong"
CASES = [(tuning, model) for model, tuning in product((TRUE, WRONG), (DEFAULT, TUNED))]


class Result(NamedTuple):
    """A structure with one tuning on one model. `row` holds its columns, but for rank and loss."""

    row: dict[str, Any]
    contender: Contender | None = None
    """None if it did not run."""
    exact: bool = True
    """Whether all its runs are the same."""
    rounding_error: float = 0.0

    @classmethod
    def missing(cls, status: str, reason: str) -> Self:
        """One that did not run."""
        return cls({"status": status, "reason": reason})


@dataclass
class Entry:
    """A structure's results. `tunings` and `mismatch` say in words what was changed for them."""

    structure: str
    kind: str
    baseline: bool = False
    tunings: str = ""
    mismatch: str = ""
    results: dict[tuple[str, str], Result] = field(default_factory=dict)
    """For each of `CASES`."""

    def without_results(self, status: str, reason: str) -> Self:
        """This entry, with the same reason in place of each result."""
        self.results = dict.fromkeys(CASES, Result.missing(status, reason))
        return self

    def packed(self) -> bytes:
        """The content of a checkpoint."""
        data = asdict(self)
        data["results"] = [data["results"][case] for case in CASES]
        return json.dumps(data, default=lambda array: array.tolist()).encode()

    @classmethod
    def read(cls, path: Path) -> Self:
        """The entry in a checkpoint."""
        data, results = json.loads(path.read_bytes()), {}
        for case, (row, ranked, *rest) in zip(CASES, data.pop("results"), strict=True):
            contender = ranked and Contender(**ranked | {"losses": np.array(ranked["losses"])})
            results[case] = Result(row, contender, *rest)
        return cls(**data, results=results)
