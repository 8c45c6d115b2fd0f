"""The peers whose time loop is in Python: SUNDIALS by hand, do-mpc and python-control."""

import time
import warnings
from contextlib import suppress
from functools import cache, partial

import casadi as ca
import numpy as np

from benchmarks.peers.case import ACCURACY
from benchmarks.peers.entry import Entry, Unsuited, entry, timer
from benchmarks.peers.fixed_step import cheapest


def _closed_loop(case, start, memories, normals):
    """The loss and the inputs of one run. `start()` gives a function (y, u, row) -> y."""
    advance, y, memory, inputs = start(), case.y0, memories[:, 0], []
    for row, noise in zip(case.rows, normals[..., 0].astype(float), strict=True):
        u, memory = case.control(y, memory, row, noise)
        inputs.append(u.nonzeros())
        y = advance(y, inputs[-1], row)
    return float(y[-1]), np.array(inputs)


def _entry(case, start, tolerance):
    """The run that is checked is also the one that is timed, since it may take seconds."""
    numbers, started = case.first_run, time.process_time()
    found = _closed_loop(case, start, *numbers)
    seconds, solver = time.process_time() - started, "IDAS" if len(case.algebraic) else "CVODES"
    return Entry(f"{solver} {tolerance:.0e}", case.error(*found), lambda: seconds)


def _differential(case):
    return np.setdiff1d(np.arange(len(case.y0)), case.algebraic)


def _with_sundials(case, tolerance):
    (y, u, row, s), x, z = case.rhs.sx_in(), _differential(case), case.algebraic
    derivatives = case.rhs(y, u, row, s)
    problem = {"t": s, "x": y[x], "p": ca.vertcat(u, row), "ode": case.dt * derivatives[x]}
    problem |= {"z": y[z], "alg": derivatives[z]} if len(z) else {}
    options = {"reltol": tolerance, "abstol": tolerance}
    solver = ca.integrator("sample", "idas" if len(z) else "cvodes", problem, 0.0, 1.0, options)
    y, u, row, _ = case.rhs.mx_in()
    end = solver(x0=y[x], z0=y[z] if len(z) else [], p=ca.vertcat(u, row))
    advance = ca.Function(
        "advance", [y, u, row], [ca.vertcat(end["xf"][:-1], end["zf"], end["xf"][-1])]
    )
    return lambda: advance


@cache
def _loosest(case):
    """The loosest tolerance that meets the accuracy, and its entry."""
    for tolerance in 10.0 ** -np.arange(2, 12, 0.5):
        start = _with_sundials(case, tolerance)
        with suppress(RuntimeError):  # It may fail if it is too loose.
            if (found := _entry(case, start, tolerance)).error < ACCURACY:
                timed = timer(partial(_closed_loop, case, start, *case.first_run))
                return tolerance, found._replace(timed=timed)
    raise Unsuited("no tolerance meets the accuracy")


def measure_sundials(case):
    return _loosest(case)[1]


def _with_do_mpc(do_mpc, case, tolerance):
    x, z, n_inputs = _differential(case), case.algebraic, len(case.plant.inputs)
    model = do_mpc.model.Model("continuous")
    states = model.set_variable("_x", "x", (len(x) + 1, 1))  # the last is the time, in samples
    algebraic = model.set_variable("_z", "z", (len(z), 1)) if len(z) else ca.SX(0, 1)
    given = model.set_variable("_u", "given", (n_inputs + case.rows.shape[1] + 1, 1))
    y = ca.vertcat(states[:-2], algebraic, states[-2])
    derivatives = case.rhs(y, given[:n_inputs], given[n_inputs:-1], states[-1] - given[-1])
    model.set_rhs("x", ca.vertcat(derivatives[x], 1 / case.dt))
    if len(z):
        model.set_alg("residuals", derivatives[z])
    model.setup()
    simulator = do_mpc.simulator.Simulator(model)
    tool = "idas" if len(z) else "cvodes"
    simulator.set_param(t_step=case.dt, integration_tool=tool, abstol=tolerance, reltol=tolerance)
    simulator.setup()

    def advance(y, u, row):
        sample = round(float(simulator.x0.cat[-1]))
        after = simulator.make_step(np.r_[u, row, sample][:, None])[:, 0]
        return np.r_[after[:-2], simulator.z0.cat.nonzeros(), after[-2]]

    def start():
        simulator.reset_history()
        simulator.x0, simulator.z0 = np.r_[case.y0[x], 0.0], case.y0[z]
        simulator.set_initial_guess()
        return advance

    return start


def measure_do_mpc(case):
    with warnings.catch_warnings(action="ignore"):  # about extras that are not needed
        import do_mpc
    tolerance = _loosest(case)[0]
    for tighter in (tolerance, tolerance / 10):
        found = _entry(case, _with_do_mpc(do_mpc, case, tighter), tighter)
        if found.error < ACCURACY:
            break
    return found


def measure_control(case):
    """A discrete-time system, since python-control cannot join one to a continuous plant."""
    import control

    method, n_columns = cheapest(case), case.rows.shape[1]
    sample = method.sample.slice("sample", [0, 1, 2], [0])
    system = control.nlsys(
        lambda t, state, given, _: sample(state, given[:n_columns], given[n_columns:]).nonzeros(),
        states=sample.numel_in(0),
        inputs=n_columns + sample.numel_in(2),
        dt=1,
    )
    respond = partial(control.input_output_response, system, np.arange(len(case.rows) + 1))

    def losses(memories, normals):
        given = np.pad(np.c_[case.rows, normals[..., 0]], ((0, 1), (0, 0)))
        return respond(given.T, method.states(memories)[:, 0]).states[[len(case.y0) - 1], -1]

    return entry(case, method, losses, 1)
