"""A built-in closed loop, stripped to what a peer needs in order to find its loss."""

import time
from functools import cached_property

import casadi as ca
import numpy as np

import plantwide as pw
from plantwide.engine import noise
from plantwide.engine.integrators.integrate import Integrator
from plantwide.engine.program import Program
from plantwide.engine.simulator import Simulator, Watch
from plantwide.model.algebra import column, entries
from plantwide.model.plant import equalities, names, sizes
from plantwide.model.signals import APPLIED, FRESH
from plantwide.model.structure import Structure, live_memory
from plantwide.study.execution.scores import score
from plantwide.study.execution.spec import StudySpec

ACCURACY = 1e-3
CASES = {
    "williams-otto": "constraints-only",
    "cstr-economou": "primal-dual",
    "column-a": "best-2",
    "kaibel": "mid-sections",
}
_ANALYSER = ("taken", "shown")
_LONG = 50_000  # samples; the reference engine would take many minutes


class Case:
    """One structure of a scenario as two CasADi functions, with all numbers compiled in.

        control(y, memory, row, normals) -> u, memory        at each sample
        rhs(y, u, row, s) -> dy/dt                           at the share s of the sample

    y holds the states and then the loss; the residuals stand in for dy/dt of algebraic states.
    The sensors' biases lead the memory. `rows` has the script's numbers for each sample. An
    analyser delivers, once a period, what it took one period before.
    """

    def __init__(self, name, structure=None):
        self.name, self.structure = name, structure or CASES[name]
        self.runner = StudySpec(pw.load_scenario(name), [self.structure]).prepare()
        self.simulator = self.runner.simulators[self.structure]
        experiment = self._experiment = self.runner.setup.experiment
        plant, program = experiment.plant, Program(len(experiment.timeline))
        self.plant, self.dt = plant, experiment.timeline.sample_time
        self.conditions = experiment.profile.attach(program, experiment.start.p)
        periods = {sensor.period for sensor in plant.sensors if sensor.period}
        numbers = experiment.timeline.sample_number
        self._due = {t: program.column(numbers % round(t / self.dt) == 0) for t in sorted(periods)}
        self.rows = np.ascontiguousarray(program.table()[:-1])
        self.y0 = np.r_[experiment.start.x, 0.0]
        self.y0[np.abs(self.y0) < 1e-12] = 0.0  # A closed valve would decay into subnormal numbers.
        self.algebraic = np.arange(plant.n_differential, len(plant.states))
        self.row = program.function(ca.SX(0)).sx_in(1)
        self.control, self.rhs = self._control(), self._rhs()

    @property
    def blocks(self):
        """Those that `control` runs."""
        return self.simulator.loop.blocks

    @property
    def script(self):
        """(row, s) -> the disturbances, and the optimal cost."""
        s = ca.SX.sym("s")
        return ca.Function("script", [self.row, s], [*map(ca.densify, self.conditions(s)[:2])])

    def draw(self, generator, runs):
        """The memories at the start, shape (memory, runs), and the white noise."""
        normals = generator.standard_normal((len(self.rows), len(self._noisy), runs), np.float32)
        return self.memories(generator.standard_normal((len(self._biased), runs))), normals

    def memories(self, normals):
        """The memories at the start, given a normal number for each bias and run."""
        return np.vstack([normals, np.tile(self._memory0, normals.shape[1])])

    @cached_property
    def first_run(self):
        """As `draw`, but plantwide's own numbers for run 0."""

        def keys(kind, sensors):
            streams = [f"{kind}.{name}" for name in sensors]
            return noise.keys_of_all(self.runner.seed, np.zeros(1), streams)

        # Each pair of samples moves a key on by one step.
        steps = np.arange((len(self.rows) + 1) // 2, dtype=np.uint64) * np.uint64(noise.GOLDEN)
        moved = keys("noise", self._noisy) + steps[:, None, None]
        pairs = np.stack([noise.normal(moved, 0), noise.normal(moved, 1)], axis=1)
        normals = pairs.reshape(-1, len(self._noisy), 1)[: len(self.rows)].astype(np.float32)
        return self.memories(noise.normal(keys("bias", self._biased))), normals

    def on(self, simulator):
        """Run 0 in plantwide: its loss, its inputs, shape (samples, inputs), and processor time."""
        setup, seed, runs = self.runner.setup, self.runner.seed, np.arange(1)
        keep = Watch(rows=setup.experiment.timeline.rows[:-1], signals=names(self.plant.inputs))
        started = time.process_time()
        scores = score(setup, simulator, seed, runs, setup.own_values(seed, runs), keep)
        return scores.columns["loss"][0], scores.outcome.recorded[0], time.process_time() - started

    @cached_property
    def reference(self):
        """Run 0 on the reference engine, against which all errors are measured.

        A very long run is made on the compiled engine instead, at the same tolerance.
        """
        setup = self.runner.setup
        if len(self.rows) < _LONG:
            return self.on(setup.simulator(self.structure, "reference"))
        blocks, tight = self.simulator.loop.blocks, Integrator(tolerance=1e-9)
        return self.on(Simulator(setup.experiment, blocks, tight, lanes=1))

    def error(self, loss, inputs=None):
        """The relative error of run 0's loss, or that of an input in its range if it is worse."""
        exact_loss, exact, _ = self.reference
        ranges = np.maximum(np.ptp(exact, axis=0), 1e-6 * sizes(self.plant.inputs))
        misses = [] if inputs is None else np.abs(inputs - exact).max(0) / ranges
        return np.max([abs(loss / exact_loss - 1), *misses])

    def _control(self):
        plant, start, now = self.plant, self._experiment.start, self.conditions(0)
        structure = Structure(plant, self.blocks)
        sensors = [sensor for sensor in plant.sensors if sensor.name in structure.sensors]
        self._noisy = [sensor.name for sensor in sensors if sensor.noise]
        self._biased = [sensor.name for sensor in sensors if sensor.bias]
        y = ca.SX.sym("y", len(self.y0))
        normals, biases = ca.SX.sym("w", len(self._noisy)), ca.SX.sym("b", len(self._biased))
        white = dict(zip(self._noisy, entries(normals), strict=True))
        steady = dict(zip(self._biased, entries(biases), strict=True))

        truth = plant.signals(y[:-1], start.u, now.d, start.p)
        exact = {s.name: truth[s.name] for s in sensors} | {FRESH + s.name: 1 for s in sensors}
        initial = structure.start(
            exact, dict(zip(names(plant.inputs), map(ca.SX, start.u), strict=True)), {}, self.dt
        )
        analysers = [sensor for sensor in sensors if sensor.period]
        assert all(sensor.delay == sensor.period for sensor in analysers)
        initial |= {f"{kept}.{s.name}": exact[s.name] for s in analysers for kept in _ANALYSER}
        memory = {name: ca.SX.sym("m", *value.shape) for name, value in initial.items()}
        readings = exact | {
            s.name: exact[s.name] + s.noise * white.get(s.name, 0) + s.bias * steady.get(s.name, 0)
            for s in sensors
        }
        analysed = {}
        for sensor in analysers:
            name, due = sensor.name, self._due[sensor.period]
            taken, shown = (memory[f"{kept}.{name}"] for kept in _ANALYSER)
            readings[name] = ca.if_else(due, taken + sensor.noise * white.get(name, 0), shown)
            analysed[f"taken.{name}"] = ca.if_else(due, exact[name], taken)
            analysed[f"shown.{name}"] = readings[name]
        limits = {v.name: (v.lower, v.upper) for v in plant.inputs}

        def actuate(name, command):
            return ca.fmin(ca.fmax(command, limits[name][0]), limits[name][1])

        after = structure.step(memory, readings, {}, self.dt, actuate)[0] | analysed
        u = column(after[APPLIED + name] for name in limits)
        memory = {name: memory[name] for name in live_memory(memory, after, [u])}
        at_start = ca.Function("start", [y, self.row], [column(ca.vec(initial[n]) for n in memory)])
        self._memory0 = at_start(self.y0, self.rows[0]).full()
        old, new = (
            column([biases, *(ca.vec(m[name]) for name in memory)]) for m in (memory, after)
        )
        outputs = [ca.densify(u), ca.densify(new)]
        return ca.Function("control", [y, old, self.row, normals], outputs, {"cse": True})

    def _rhs(self):
        plant, experiment, s = self.plant, self._experiment, ca.SX.sym("s")
        y, u = ca.SX.sym("y", len(self.y0)), ca.SX.sym("u", len(plant.inputs))
        now = self.conditions(s)
        equations = plant.equations(y[:-1], u, now.d, experiment.start.p)
        g = equations.constraints
        excess = ca.if_else(ca.DM(1.0 * equalities(plant)), ca.fabs(g), ca.fmax(g, 0))
        charge = ca.dot(now.multipliers, excess)
        loss = plant.cost_scale * (equations.cost - now.optimal_cost + experiment.kappa * charge)
        derivatives = ca.densify(column([equations.rates, loss]))
        return ca.Function("rhs", [y, u, self.row, s], [derivatives], {"cse": True})
