"""Economic MPC as a user of do-mpc would write it, with a problem of the same size."""

import time
import warnings

import casadi as ca
import numpy as np

from benchmarks.peers.entry import Entry
from plantwide.engine.simulator import Watch
from plantwide.model.plant import sizes
from plantwide.model.signals import estimate_signals


def measure(case):
    """Only `make_step` is timed, on the estimates of plantwide's run 0, so there is no loss."""
    setup, plant, runs = case.runner.setup, case.plant, np.arange(1)
    names = estimate_signals(plant)
    keep = Watch(rows=setup.experiment.timeline.rows[: -1 : case.every], signals=names.x + names.d)
    seed = case.runner.seed
    (estimates,) = case.simulator.simulate(seed, runs, setup.own_values(seed, runs), keep).recorded
    n, started = len(plant.states), None
    mpc, disturbances = _controller(case, estimates[0, n:])
    for estimate in estimates:
        disturbances["_p", 0, "d"] = estimate[n:]
        mpc.make_step(estimate[:n, None])
        started = started or time.process_time()
    seconds = (time.process_time() - started) * len(estimates) / (len(estimates) - 1)
    return Entry("IPOPT", np.nan, lambda: seconds)


def _controller(case, first):
    with warnings.catch_warnings(action="ignore"):  # about extras that are not needed
        import do_mpc
    plant, point, block = case.plant, case.runner.setup.design_point, case.optimizer
    model = do_mpc.model.Model("continuous")
    x = model.set_variable("_x", "x", (len(plant.states), 1))
    u = model.set_variable("_u", "u", (len(plant.inputs), 1))
    d = model.set_variable("_p", "d", (len(plant.disturbances), 1))
    model.set_rhs("x", plant.equations(x, u, d, point.p).rates)
    model.setup()
    at = plant.equations(model.x["x"], model.u["u"], model.p["d"], point.p)

    mpc, step = do_mpc.controller.MPC(model), block.horizon / block.intervals
    warm = {"ipopt.warm_start_init_point": "yes", "ipopt.mu_init": 1e-6, "ipopt.tol": 1e-6}
    mpc.set_param(n_horizon=block.intervals, t_step=step, collocation_deg=2, nlpsol_opts=warm)
    mpc.settings.store_lagr_multiplier, mpc.settings.store_solver_stats = False, []
    mpc.settings.supress_ipopt_output()
    scale = abs(point.cost) or 1.0
    mpc.set_objective(lterm=at.cost / scale, mterm=ca.DM(0))
    mpc.set_rterm(u=0.1 / sizes(plant.inputs) ** 2)
    for number, g in enumerate(ca.vertsplit(at.constraints)):
        price = 10 * max(point.prices[number] / scale, 1.0)
        mpc.set_nl_cons(f"g{number}", g, ub=0, soft_constraint=True, penalty_term_cons=price)
    for kind, name, variables in (("_x", "x", plant.states), ("_u", "u", plant.inputs)):
        mpc.scaling[kind, name] = sizes(variables)
        mpc.bounds["lower", kind, name] = [variable.lower for variable in variables]
        mpc.bounds["upper", kind, name] = [variable.upper for variable in variables]
    disturbances = mpc.get_p_template(1)
    disturbances["_p", 0, "d"] = first
    mpc.set_p_fun(lambda _: disturbances)
    mpc.setup()
    mpc.x0, mpc.u0 = point.x, point.u
    mpc.set_initial_guess()
    return mpc, disturbances
