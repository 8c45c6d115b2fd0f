"""JAX in double precision: `jit` of a `scan` over the samples, on arrays over the runs."""

import jax
import jax.numpy as jnp

from benchmarks.peers import columns
from benchmarks.peers.entry import Entry, entry, timer
from benchmarks.peers.fixed_step import FixedStep, cheapest, runge_kutta
from benchmarks.peers.source import defined, lines

jax.config.update("jax_enable_x64", True)
_LONGEST_FUSED = 1000  # operations; XLA's fusion repeats the shared terms of a Kalman filter
_NAMES = {name: getattr(jnp, name) for name in ("exp", "log", "sqrt", "minimum", "maximum")}
_NAMES["where"] = jnp.where


def _traced(function):
    """A CasADi function on sequences of arrays."""
    inputs, outputs = (
        [f"{letter}{i}" for i in range(count)]
        for letter, count in (("a", function.n_in()), ("r", function.n_out()))
    )
    body = [f"{name} = [0.0] * {function.numel_out(i)}" for i, name in enumerate(outputs)]
    body += lines(function, *([f"{name}[{{}}]" for name in names] for names in (inputs, outputs)))
    return defined(", ".join(inputs), [*body, f"return {', '.join(outputs)},"], _NAMES)


def _for_each_run(values, like):
    return [jnp.broadcast_to(value, like.shape) for value in values]


def _scalar_by_scalar(case, method):
    """A small plant is quickest with an array for each number."""
    sample = _traced(method.sample)

    def advance(state, given):
        return _for_each_run(sample(state, *given)[0], state[0]), None

    def losses(memories, normals):
        start = [*(jnp.full(normals.shape[-1], value) for value in case.y0), *memories]
        return jax.lax.scan(advance, start, (case.rows, normals))[0][len(case.y0) - 1]

    return losses


def _stage_by_stage(case, method):
    """A column is quickest with arrays over its stages, so its model is written out again."""
    control, rates = _traced(case.control), columns.MODELS[case.name](case.plant)
    conditions = _traced(case.script)

    def advance(state, given):
        (y, memory), (row, normals) = state, given
        u, memory = control(y, memory, row, normals)

        def rhs(y, s):
            d, (best,) = conditions(row, [s])
            derivatives, cost = rates(y.T[:-1], u, d)
            return jnp.concatenate([*derivatives, (cost - best)[None]]).T

        y = jax.lax.fori_loop(0, method.steps, lambda k, y: method.step(rhs, y.T, k).T, y)
        return (method.settled(rhs, y.T).T, _for_each_run(memory, y[0])), None

    def losses(memories, normals):
        y = jnp.tile(case.y0[:, None], normals.shape[-1])
        return jax.lax.scan(advance, (y, list(memories)), (case.rows, normals))[0][0][-1]

    return losses


def measure_fourth_order(case):
    """As `measure`, with the classical method, which comes as close as plantwide's default does."""
    return measure(case, FixedStep(case, runge_kutta, 1))


def measure_usual(case, runs=1024):
    """The form that most people write: `vmap` of one run, with JAX's own random numbers."""
    method, (memory, first) = FixedStep(case, runge_kutta, 1), case.first_run
    sample = _traced(method.sample)

    def loss(key):
        def advance(state, given):
            return [jnp.asarray(value, float) for value in sample(state, *given)[0]], None

        normals = jax.random.normal(key, first.shape[:2])
        start = [jnp.asarray(value) for value in (*case.y0, *memory[:, 0])]
        return jax.lax.scan(advance, start, (case.rows, normals))[0][len(case.y0) - 1]

    losses, keys = jax.jit(jax.vmap(loss)), jax.random.split(jax.random.key(0), runs)
    losses(keys).block_until_ready()
    return Entry(str(method), method.error, timer(lambda: losses(keys).block_until_ready(), runs))


def measure(case, method=None):
    method, is_column = method or cheapest(case), case.name in columns.MODELS
    simulate = (_stage_by_stage if is_column else _scalar_by_scalar)(case, method)
    options = {"xla_cpu_prefer_vector_width": 512}
    if case.control.n_instructions() > _LONGEST_FUSED:
        options["xla_disable_hlo_passes"] = "fusion"
    losses = jax.jit(
        lambda m, normals: simulate(m, normals.astype(float)), compiler_options=options
    )
    return entry(case, method, losses, 16 if is_column else 256)
