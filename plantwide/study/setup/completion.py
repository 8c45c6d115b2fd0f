"""Completing a structure from the controllers' model: what blocks derive, then their tunings."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from plantwide.engine.loop.experiment import Experiment
from plantwide.errors import InputError
from plantwide.model.block import Block
from plantwide.model.calls import check_period
from plantwide.model.point import Optimum
from plantwide.model.schedule import Schedule, with_schedules
from plantwide.model.structure import Structure
from plantwide.model.wiring import blamed, check_all_used
from plantwide.study.setup.linear_loops import LinearLoops

Derivations: TypeAlias = Mapping[int, tuple[Block, list[Block]]]
"""Blocks by their `id`, each with what it has derived."""


def derived(
    blocks: Sequence[Block], optimum: Optimum, dt: float, known: Derivations | None = None
) -> list[Block]:
    """What the blocks derive from the controllers' model, unless that is `known`."""
    done: list[Block] = []
    for index, block in enumerate(blocks):
        if known and id(block) in known:
            done += known[id(block)][1]
            continue
        with blamed(index, block):
            found = block.derive(optimum, dt)
            if not isinstance(found, Block | Sequence):
                raise InputError(f"derive returns {found!r}; end it with return replace(self, ...)")
        done += [found] if isinstance(found, Block) else found
    return done


def complete(
    blocks: Sequence[Block],
    optimum: Optimum,
    experiment: Experiment,
    *,
    all_used: bool = True,
    known: Derivations | None = None,
) -> list[Block]:
    """The blocks with nothing left out. They are tuned as listed, but inner loops first."""
    for index, block in enumerate(blocks):
        with blamed(index, block):
            check_period(block, experiment.timeline.duration)
    done = derived(blocks, optimum, experiment.timeline.sample_time, known)
    structure = Structure(optimum.plant, done)  # reports bad wiring
    if all_used:
        check_all_used(structure)
    waiting = [index for index, block in enumerate(done) if block.needs_tuning()]
    if structure.schedules:
        value = LinearLoops(Structure(optimum.plant, done, held=waiting), optimum, experiment).value

        def from_default(schedule: Schedule) -> Schedule:
            return experiment.setpoints.completed(schedule, value(schedule.cv))

        done = [with_schedules(block, from_default) for block in done]
    while waiting:
        loops = LinearLoops(Structure(optimum.plant, done, held=waiting), optimum, experiment)
        innermost = [i for i in waiting if not loops.relaying(done[i].writes()) & {*waiting}]
        index, tuned = _first_tuned(loops, innermost or waiting)
        done[index] = tuned
        waiting.remove(index)
    return done


def _first_tuned(loops: LinearLoops, candidates: Sequence[int]) -> tuple[int, Block]:
    """The first block that can be tuned. Another may have an effect only once that one acts."""
    errors = []
    for index in candidates:
        try:
            with loops.structure.blame(index) as block:
                return index, block.tune(loops)
        except InputError as error:
            errors.append(error)
    raise errors[0]
