"""One plant of the league, and a structure's results on it: as given and tuned, on two models."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, cached_property
from typing import TypeAlias

import numpy as np

from plantwide.design.league.budget import Budget
from plantwide.design.league.entry import CASES, DEFAULT, TRUE, TUNED, Entry, Result
from plantwide.design.league.equal_tuning import Tunings, tuned
from plantwide.design.league.methods import METHODS, SOURCES, Regulation, Table
from plantwide.design.league.wrong_model import WrongModel, with_true_model, wrong_model
from plantwide.design.tuning.robustness import with_values
from plantwide.engine.simulator import Simulator
from plantwide.errors import InputError, PlantwideError, located
from plantwide.model.block import Block
from plantwide.study.execution.chunks import Runner
from plantwide.study.execution.executors import on_threads
from plantwide.study.execution.records import Records
from plantwide.study.execution.tables import contender, findings, rounding_error
from plantwide.study.results.ranking import status_of
from plantwide.study.scenario.blocks import make_block
from plantwide.study.scenario.reading import Scenario
from plantwide.study.setup.completion import derived
from plantwide.study.setup.setup import Setup

_FEWEST_UPDATES = 3  # in a segment, for a method that experiments or waits to converge

_Made: TypeAlias = tuple[Sequence[Block], Sequence[Block]]  # as given, and completed


def entrants(scenario: Scenario) -> dict[str, str]:
    """The kind of each structure that is tried on a plant, by name."""
    own = {n: METHODS[n].kind if n in METHODS else "own" for n in scenario.structures}
    baseline = "baseline"
    while baseline in own:
        baseline += "*"
    return own | {name: method.kind for name, method in METHODS.items()} | {baseline: "baseline"}


class Division:
    """What the structures on one plant share.

    They are ranked on the runs of `seed`, and tuned on those of the next, with the true model.
    """

    def __init__(self, scenario: Scenario, budget: Budget, seed: int, threads: int | None) -> None:
        self._scenario, self._budget, self._seed, self._threads = scenario, budget, seed, threads
        with located(scenario.origin):
            self._true = true = Setup(with_true_model(scenario))
            self._regulation = Regulation(true)
        self._sources: dict[str, Block] = {}

    def entry(self, name: str) -> Entry | None:
        """The results of one of the `entrants`; None for a baseline that the scenario has."""
        scenario, kind = self._scenario, entrants(self._scenario)[name]
        layer, own = self._regulation.alone(), scenario.document.structures
        if kind == "baseline" and layer in own.values():
            return None
        entry = Entry(name, kind, baseline=kind == "baseline" or own.get(name) == layer)
        try:
            made = self._own(name) if name in own else self._general(name)
            if isinstance(made, str):
                return entry.without_results("does not apply", made)
            given, blocks = made
            simulator = self._true.compiled(blocks)
            first = self._result(self._true, name, simulator, blocks)
        except Exception as error:  # The other entries have taken minutes, and still hold.
            if name in own and isinstance(error, InputError):
                raise InputError(f"{scenario.origin}: structures.{name}: {error}") from None
            return entry.without_results("failed", _reason(error))
        entry.kind = "ideal" if simulator.loop.structure.ideal else kind
        entry.results[DEFAULT, TRUE] = first
        self._add_the_rest(entry, given, simulator)
        return entry

    def mismatched(self, name: str) -> tuple[Result, str]:
        """One of the scenario's structures with the wrong model, and in words how that is wrong."""
        setup, words = self._wrong
        simulator = self._true.simulator(name).on(setup.experiment)
        return self._result(setup, name, simulator, simulator.loop.blocks), words

    def _own(self, name: str) -> _Made:
        return self._scenario.structures[name], self._true.blocks(name)

    def _general(self, name: str) -> _Made | str:
        """A method above the regulatory layer, or that alone; or why it does not apply."""
        regulation, reason = self._regulation, ""
        forms = regulation.structures(METHODS[name]) if name in METHODS else [regulation.alone()]
        for tables in forms:
            try:
                return (given := self._blocks(tables)), self._true.completed(given)
            except PlantwideError as error:
                reason = re.sub(r"^block \d+ \((\w+)\)", r"\1", str(error))
        if regulation.open_levels:  # The block's own advice names keys that only the league sets.
            levels = ", ".join(regulation.open_levels)
            return f"no loop of the scenario holds {levels}; add one to a structure, such as a pi"
        return reason

    def _blocks(self, tables: Sequence[Table]) -> list[Block]:
        return [self._sources.get(repr(table)) or self._block(table) for table in tables]

    def _block(self, table: Table) -> Block:
        """Most methods work from the same estimator, which is slow to derive on a large plant."""
        block = make_block(table, self._scenario.plant.time_unit, self._scenario.folder)
        if table["block"] in SOURCES:
            with suppress(PlantwideError):  # The structure will say why, with the block's place.
                self._true.share(block)
                self._sources[repr(table)] = block
        return block

    def _add_the_rest(self, entry: Entry, given: Sequence[Block], default: Simulator) -> None:
        """The blocks know only the model, and tunings are data: nothing is derived again."""
        true, results, seed = self._true, entry.results, (self._seed + 1) % 2**64

        def feasible() -> bool:
            result = self._result(true, entry.structure, default, default.loop.blocks, seed)
            return bool(result.row["status"] == "feasible")

        try:
            found = tuned(
                true,
                given,
                default,
                self._regulated,
                self._budget,
                seed,
                self._threads,
                feasible=feasible,
            )
        except Exception as error:
            found = Tunings(f"not tuned, as the search failed: {_reason(error)}")
        entry.tunings = found.words

        @cache
        def on(model: str, simulator: Simulator) -> tuple[Setup, Simulator]:
            if model == TRUE:
                return true, simulator
            setup, entry.mismatch = self._wrong
            if self._scenario.document.mismatch:  # so that the results are those of `compare`
                return setup, setup.compiled(simulator.loop.blocks)
            return setup, simulator.on(setup.experiment)

        for tuning, model in (case for case in CASES if case not in results):
            simulator, values = found[1:] if tuning == TUNED else (default, {})
            if simulator is None:
                results[tuning, model] = results[DEFAULT, model]
                continue
            try:
                setup, kernel = on(model, simulator)
                kernel = kernel.with_defaults({k.slot: value for k, value in values.items()})
                blocks = with_values(kernel.loop.blocks, values)
                results[tuning, model] = self._result(setup, entry.structure, kernel, blocks)
            except Exception as error:
                results[tuning, model] = Result.missing("failed", _reason(error))

    @cached_property
    def _wrong(self) -> WrongModel:
        with located("the wrong model"):
            return wrong_model(self._scenario, self._true)

    def _result(
        self,
        setup: Setup,
        name: str,
        simulator: Simulator,
        blocks: Sequence[Block],
        seed: int | None = None,
    ) -> Result:
        runs, seed = range(self._budget.runs), self._seed if seed is None else seed
        runner = Runner(setup, {name: simulator}, seed, runs, totals_only=True)
        records = Records(runner)
        for finished in on_threads(runner, runner.chunks, self._threads, lambda ticks: None):
            records.add(*finished)
        (record,) = records
        row = findings(record, ranked := contender(record), runner)
        row["status"] = status_of(row)
        short = _too_short(setup, blocks)
        row["remark"], row["script_too_short"] = (
            "; ".join(filter(None, [short, row["remark"]])),
            bool(short),
        )
        # A block that is given its inputs adds the first one's name to its events.
        failed = [n for name, n in record.events().items() if name.startswith("solve_failed")]
        row["failed_solves"] = sum(failed) if failed else None
        row["seconds_per_step"] = record.seconds / runner.steps
        return Result(row, ranked, not setup.is_random([simulator]), rounding_error(setup))

    @cached_property
    def _regulated(self) -> set[str]:
        """What the regulatory layer writes. Its blocks stay as they are beneath every structure."""
        true, blocks = self._true, self._blocks(self._regulation.alone())
        layer = derived(blocks, true.design_point, true.document.sample_time)
        return {signal for block in layer for signal in block.writes()}


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, PlantwideError) else f"{type(error).__name__}: {error}"


def _too_short(setup: Setup, blocks: Sequence[Block]) -> str:
    """A remark if a block that experiments or waits gets few updates between two events."""
    cycle = max((getattr(block, "cycle_time", float)() for block in blocks), default=0.0)
    segments, unit = setup.segments, setup.plant.time_unit
    length = float(np.median(np.diff(segments.times)[segments.judged]))
    if _FEWEST_UPDATES * cycle <= length:
        return ""
    return (
        f"the script is too short for it: an update takes {float(f'{cycle:.3g}'):g} {unit}, "
        f"and a typical segment {length:g} {unit}"
    )
