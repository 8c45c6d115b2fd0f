"""Williams-Otto with two PI loops and noise: plantwide against JAX and a loop around CVODES."""

import itertools
import tracemalloc
from functools import partial

import casadi as ca
import numpy as np

import plantwide as pw
from benchmarks import williams_otto as case
from benchmarks.timing import best_seconds, cold_cache, one_core, report, seconds_per_step

RUNS = 4096
ROWS, START = case.script()


def with_jax():
    """Seconds per step in the fastest of several forms, and the loss without noise."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def sample(carry, inputs):
        (x, biases), (row, noise) = carry, inputs
        (f_b, t_r), biases = case.control(x, biases, noise, jnp.clip)
        k = case.rate_constants(t_r, jnp.exp)
        return (
            case.runge_kutta(lambda x: case.rates(x, f_b, k, row, jnp.maximum), x),
            biases,
        ), None

    @partial(jax.jit, static_argnums=(2, 3))
    def losses(key, level, runs, beforehand):
        def draw(key, *shape):
            return level * jax.random.normal(key, (*shape, 2, runs))

        batched = jax.vmap(sample, in_axes=(0, (None, 1)))
        carry = jax.tree.map(
            lambda value: jnp.full(runs, value), ((*START.x, 0.0, 0.0, 0.0, 0.0), tuple(START.u))
        )
        if beforehand:
            return jax.lax.scan(batched, carry, (ROWS, draw(key, len(ROWS))))[0][0][6:]
        keys = jax.random.split(key, len(ROWS))
        return jax.lax.scan(lambda c, i: batched(c, (i[0], draw(i[1]))), carry, (ROWS, keys))[0][0][
            6:
        ]

    timings = []
    for generator, runs, beforehand in itertools.product(
        ("threefry2x32", "rbg"), (256, 1024), (True, False)
    ):
        work = partial(losses, jax.random.key(0, impl=generator), case.NOISE, runs, beforehand)
        timings.append(best_seconds(lambda work=work: jax.block_until_ready(work()), 3) / runs)
    return min(timings) / len(ROWS), float(losses(jax.random.key(0), 0.0, 1, True)[0][0])


def with_cvodes():
    """Seconds per step, and the loss without noise."""
    x, p = ca.SX.sym("x", 7), ca.SX.sym("p", 6)
    f_b, t_r, *row = ca.vertsplit(p)
    slopes = case.rates(ca.vertsplit(x), f_b, case.rate_constants(t_r, ca.exp), row, ca.fmax)
    problem = {"x": x[:6], "p": p, "ode": ca.vertcat(*slopes[:6]), "quad": ca.vertcat(*slopes[6:])}
    solver = ca.integrator(
        "sample", "cvodes", problem, 0.0, case.DT, {"reltol": 1e-6, "abstol": 1e-8}
    )

    def one_run(level):
        state, biases, loss = START.x, START.u, 0.0
        for row, noise in zip(
            ROWS, np.random.default_rng(0).normal(0, level, (len(ROWS), 2)), strict=True
        ):
            inputs, biases = case.control(state, biases, noise, lambda v, a, b: min(max(v, a), b))
            result = solver(x0=state, p=[*inputs, *row])
            state, loss = result["xf"].nonzeros(), loss + result["qf"].nonzeros()[0]
        return loss

    return best_seconds(lambda: one_run(case.NOISE), 3) / len(ROWS), one_run(0.0)


def peak_mebibytes(scenario, runs):
    tracemalloc.start()
    pw.compare(scenario, runs=runs, threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def main():
    structures = {case.STRUCTURE: case.SCENARIO.source["structures"][case.STRUCTURE]}
    scenario = pw.load_scenario(case.SCENARIO, structures=structures)
    with cold_cache():
        compiling = pw.run(scenario).about["timing"]["compile_s"]
    turns = [
        [seconds_per_step(scenario, 1, runs=2 * RUNS, threads=n) for n in (1, 2)] for _ in range(8)
    ]
    threaded = np.min(turns, axis=0)
    exact = pw.run(scenario, noise=0, engine="reference").summary["loss"][0]
    with one_core():
        ours = seconds_per_step(scenario, runs=RUNS, threads=1)
        measured = {
            "plantwide": (ours, pw.run(scenario, noise=0).summary["loss"][0]),
            "JAX": with_jax(),
            "Python loop around CVODES": with_cvodes(),
        }
    report(
        f"Williams-Otto, two PI loops, noise, {len(ROWS)} samples, one thread",
        ["", "ns per run and step", "times plantwide's", "error in the loss"],
        [[name, t * 1e9, t / ours, abs(loss / exact - 1)] for name, (t, loss) in measured.items()],
    )
    print(f"\nTracing and compiling, cold: {compiling:.2f} s")
    print(f"Two threads against one: {threaded[0] / threaded[1]:.2f} times as fast")
    rows = [[runs, peak_mebibytes(scenario, runs)] for runs in (1_000, 30_000)]
    report("Peak memory of a study's arrays", ["runs", "MiB"], rows)


if __name__ == "__main__":
    main()
