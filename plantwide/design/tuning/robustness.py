"""The sensitivity peaks Ms of a structure's PI loops, as its tunings change."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from plantwide.analysis.linear.simc import SampledLoop
from plantwide.design.tuning.parameters import TuningParameter
from plantwide.errors import SolveError
from plantwide.model.algebra import Array
from plantwide.model.block import Block
from plantwide.study.setup.linear_loops import loop_process
from plantwide.study.setup.setup import Setup


def pi_loops(blocks: Sequence[Block]) -> list[int]:
    """The indices of the blocks that have an Ms."""
    return [i for i, block in enumerate(blocks) if {"cv", "mv", "gain"} <= block.settings().keys()]


def with_values(blocks: Sequence[Block], values: Mapping[TuningParameter, float]) -> list[Block]:
    """Completed blocks with other tunings, just as the kernel would run them."""
    changed = [copy.copy(block) for block in blocks]
    for parameter, value in values.items():
        object.__setattr__(changed[parameter.index], parameter.key, value)
    return changed


class Peaks:
    """Ms of each PI loop, with the others closed as they are in `blocks`. NaN where it has none.

    Linearising is slow, and is done once. Trying other settings for a loop itself is then quick.
    """

    def __init__(
        self, setup: Setup, blocks: Sequence[Block], loops: Sequence[int] | None = None
    ) -> None:
        chosen = pi_loops(blocks) if loops is None else loops
        self._settings = {index: blocks[index].settings() for index in chosen}
        self._loops = {index: _sampled(setup, blocks, index) for index in self._settings}

    def __call__(self, values: Mapping[TuningParameter, float] | None = None) -> Array:
        """One number for each loop, if its own settings are changed to `values`."""
        peaks = []
        for index, loop in self._loops.items():
            own = {k.key: value for k, value in (values or {}).items() if k.index == index}
            keys: dict[str, Any] = self._settings[index] | own
            times = keys.get("integral_time", math.inf), keys.get("derivative_time", 0.0)
            peaks.append(loop.peak(keys["gain"], *times) if loop else math.nan)
        return np.array(peaks)


def _sampled(setup: Setup, blocks: Sequence[Block], index: int) -> SampledLoop | None:
    keys, point = blocks[index].settings(), setup.design_point
    try:
        process = loop_process(blocks, index, keys["mv"], keys["cv"], point, setup.experiment)
        return SampledLoop.of(replace(process, sample_time=keys.get("period", process.sample_time)))
    except SolveError:
        return None
