"""Expected values were computed with Downs and Vogel's Fortran, or are in Ricker's archive."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import plantwide as pw
from plantwide.analysis.steady.least_violation import LeastViolation, SoftOptimizer
from plantwide.analysis.steady.optimum import Optimizer
from plantwide.model.plant import Variable, function_like, names, values
from plantwide.plants.tennessee_eastman import base_case, properties

BASE_MEASUREMENTS = [
    *(0.25052, 3664.0, 4509.3, 9.3477, 26.902, 42.339, 2705.0, 75.0, 120.4, 0.33712, 80.109),
    *(50.0, 2633.7, 25.16, 50.0, 3102.2, 22.949, 65.731, 230.31, 341.43, 94.599, 77.297),
    *(32.188, 8.8933, 26.383, 6.882, 18.776, 1.6567),
    *(32.958, 13.823, 23.978, 1.2565, 18.579, 2.2633, 4.8436, 2.2986),
    *(0.017866, 0.8357, 0.098577, 53.724, 43.828),
]


def xmeas(*numbers):
    return [f"XMEAS{number}" for number in numbers]


@pytest.fixture(scope="module")
def plant():
    return pw.load_plant("tennessee-eastman")


@pytest.fixture(scope="module")
def base(plant):
    groups = (plant.states, plant.inputs, plant.disturbances, plant.parameters)
    return pw.SteadyState(plant, *map(values, groups))


@pytest.fixture(scope="module")
def optimizer(plant):
    return SoftOptimizer(plant)


@pytest.fixture(scope="module")
def optimum(optimizer, base):
    return optimizer.solve(base.d, base.p)


@pytest.fixture(scope="module")
def by_mass():
    return pw.optimize(pw.load_plant("tennessee-eastman", orders="mass"))


def test_the_guesses_are_the_base_case(plant, base):
    assert (len(plant.states), plant.n_differential, len(plant.inputs)) == (50, 50, 12)
    assert names(plant.sensors) == [*xmeas(*range(1, 42)), "rate_order", "G_order"]
    assert list(base.signals[xmeas(*range(1, 42))]) == pytest.approx(BASE_MEASUREMENTS, rel=5e-5)
    assert base.cost == pytest.approx(170.60, abs=0.005)
    assert np.abs(plant.equations(base.x, base.u, base.d).rates.full()).max() < 0.001


def test_each_analyser_is_late_by_its_period(plant):
    timing = [(sensor.period, sensor.delay) for sensor in plant.sensors[:41]]
    assert timing == [(None, 0)] * 22 + [(0.1, 0.1)] * 14 + [(0.25, 0.25)] * 5


def test_the_poles_at_the_base_case(base):
    poles = np.sort_complex(pw.linearize(base).poles())
    unstable = [0, 0, 0.025 - 0.155j, 0.025 + 0.155j, 3.065 - 5.084j, 3.065 + 5.084j]
    assert poles[-6:] == pytest.approx(unstable, abs=7e-4)
    assert poles[-7].real < -0.01 and poles[0] == pytest.approx(-1968, abs=0.5)


def test_the_derivatives_away_from_rest(plant, base):
    states = base.states
    states[["nA_r", "nA_s", "nA_m"]] *= 1.05
    states[["U_r", "U_s", "U_c", "U_m"]] *= 1.01
    point = replace(base, x=states.to_numpy())
    measured = [27.2593, 42.9629, 2774.40, 121.439, 80.8341, 66.3486, 346.240]
    assert list(point.signals[xmeas(5, 6, 7, 9, 11, 18, 20)]) == pytest.approx(measured, rel=4e-5)
    rates = plant.equations(point.x, point.u, point.d).rates.full().ravel()
    amounts = [
        [-110.03, -16.96, -119.48, -59.96, -64.41, -3.55, 32.41, 13.63],
        [47.37, 18.92, 32.82, 1.73, 29.37, 3.58, 23.70, 17.10],
        [0, 0, 0, -0.001, -0.064, -0.008, -0.326, -0.139],
        [-27.72, -1.97, -2.82, 0.39, 3.02, 0.33, 1.99, 1.04],
    ]
    vessels = rates[:36].reshape(4, 9)
    assert vessels[:, :8] == pytest.approx(np.array(amounts), abs=0.01)
    assert vessels[:, 8] == pytest.approx([3.4528, -0.0196, -0.0161, -0.05], abs=3e-4)
    assert rates[36:38] == pytest.approx([69.96, 64.03], abs=0.01)


@pytest.mark.parametrize("vessel", "rscm")
def test_the_temperatures_hold_from_a_cold_start_to_the_shutdown(vessel):
    """For the vessel's own mixture, and for ones with ten times as much of any component."""
    gas = vessel == "m"
    held = properties.COMPONENTS if vessel in "cm" else properties.LIQUIDS
    true, near = np.linspace(0, 175, 36), base_case.TEMPERATURES[vessel]
    for enriched in ["", *held]:
        n = {c: base_case.AMOUNTS[vessel][c] * (10 if c == enriched else 1) for c in held}
        if gas:
            energy = properties.gas_enthalpy(n, true) - properties.flow_work(n, true)
            found = properties.gas_temperature(n, energy, near)
        else:
            found = properties.liquid_temperature(n, properties.liquid_enthalpy(n, true), near)
        assert found == pytest.approx(true, abs=0.01)  # the thermometers' noise
        assert np.abs(found - true)[np.abs(true - near) < 40].max() < 1e-5


def open_loop(base, inputs=(), disturbances=()):
    """The run from the base case until a trip, and the name of that."""
    plant, u, x = base.plant, base.inputs, ca.SX.sym("x", 50)
    u.update(dict(inputs))
    d = values(plant.with_values(dict(disturbances)).disturbances)
    rates = plant.equations(x, u.to_numpy(), d).rates
    f, slopes = (ca.Function("f", [x], [e]) for e in (rates, ca.jacobian(rates, x)))
    signals = plant.signals(x, u.to_numpy(), d)
    trips = ca.Function("trips", [x], [ca.vcat([signals[f"trip.{t}"] for t in plant.trips])])

    def tripped(_, x):
        return trips(x).full().max()

    tripped.terminal = True
    options = {"events": tripped, "dense_output": True, "rtol": 1e-8, "atol": 1e-10}
    options["jac"] = lambda _, x: slopes(x).full()
    run = solve_ivp(lambda _, x: f(x).full().ravel(), (0, 10), base.x, "LSODA", **options)
    return run, plant.trips[trips(run.y[:, -1]).full().argmax()]


def next_second(hours):
    """The original is stepped by the second, and sees a trip at the end of a step."""
    return round(np.ceil(3600 * hours) / 3600, 3)


def test_less_cooling_in_open_loop(base):
    run, trip = open_loop(base, {"XMV10": 38.0})
    for time, expected in {
        0.05: [2704.51, 75.318, 122.386, 80.570, 50.383, 50.005],
        0.1: [2691.28, 75.676, 125.919, 82.474, 51.669, 50.101],
        0.2: [2625.28, 75.561, 134.182, 90.173, 57.278, 51.167],
    }.items():
        found = replace(base, x=run.sol(time)).signals[xmeas(7, 8, 9, 11, 12, 15)]
        assert list(found) == pytest.approx(expected, rel=4e-5)
    assert (next_second(run.t[-1]), trip) == (1.029, "reactor_pressure_high")


@pytest.mark.parametrize(
    ("step", "hours"),
    [({"xA4": 0.455}, 0.478), ({"Tw_reactor": 40}, 1.057), ({"avail_A": 0}, 0.442)],
)
def test_the_time_to_shutdown_with_all_inputs_held(base, step, hours):
    run, trip = open_loop(base, disturbances=step)
    assert (next_second(run.t[-1]), trip) == (hours, "reactor_pressure_high")


def test_rounding_error_alone_shuts_it_down(base):
    assert 3 < open_loop(base)[0].t[-1] < 5


def test_orders_by_mass_have_two_local_optima(by_mass):
    shown = ["XMV5", "XMV6", "XMV11", "XMEAS5", "XMEAS9"]
    cold, warm = by_mass, *by_mass.others
    assert [cold.cost, warm.cost] == pytest.approx([112.508, 114.056], abs=6e-4)
    assert list(cold.signals[shown]) == pytest.approx([63.76, 21, 100, 20.82, 125.2], abs=0.005)
    assert list(warm.signals[shown]) == pytest.approx([0, 25.85, 12.39, 32.41, 122.85], abs=0.005)
    assert [cold.signals["XMEAS11"], warm.signals["XMEAS11"]] == pytest.approx(
        [74.4, 91.9], abs=0.05
    )
    for point in (cold, warm):
        held = point.signals[[*xmeas(7, 8, 12, 15), "XMV9", "XMV12"]]
        assert list(held) == pytest.approx([2800, 65, 50, 50, 0, 50], abs=1e-5)


def test_orders_by_volume_favour_the_warm_separator(optimum, by_mass):
    """Colder product is denser, so the same volume of it takes more feed."""
    (cold,) = optimum.others
    assert list(optimum.signals[xmeas(17, 40)]) == pytest.approx([22.89, 53.8])
    assert optimum.cost == pytest.approx(by_mass.others[0].cost, abs=0.005)
    assert "XMV5.lower" in optimum.active and cold.inputs["XMV5"] > 50
    assert cold.signals["product_mass_flow"] > 1.01 * optimum.signals["product_mass_flow"]


def test_without_the_a_feed_a_constraint_gives_way_and_no_balance(plant, optimizer, optimum):
    d = values(plant.with_values({"avail_A": 0}).disturbances)
    found = optimizer.solve(d, optimum.p, optimum)
    assert isinstance(found, LeastViolation) and found.violation.any()
    assert np.abs(plant.equations(found.x, found.u, d).rates.full()).max() < 1e-4


def test_far_points_get_the_better_optimum_or_are_shown_infeasible(plant, optimizer, optimum):
    high = {
        "xB4",
        "T_D",
        "T_C",
        "Tw_reactor",
        "kinetics1",
        "ua_reactor",
        "cv_reactor",
        "rate_order",
    }
    corner = np.array([v.upper if v.name in high else v.lower for v in plant.disturbances])
    with pytest.raises(pw.SolveError, match="is infeasible"):
        optimizer.far_from(corner, optimum.p, optimum)
    d = values(plant.with_values({"xB4": 0.01, "T_C": 55}).disturbances)
    found = optimizer.far_from(d, optimum.p, optimum)
    assert "XMV11.upper" in found.active
    assert found.cost == pytest.approx(optimizer.solve(d, optimum.p, optimum).cost)


def test_the_dearer_optimum_is_not_lost_where_it_becomes_the_cheaper(plant, optimum):
    d = values(plant.with_values({"G_order": 63.8}).disturbances)
    found = Optimizer(plant, spread=False).solve(d, optimum.p, optimum)
    assert "XMV11.upper" in found.active and "XMV5.lower" in found.others[0].active


def test_a_level_of_a_mixture_is_named_where_it_needs_a_loop(optimum):
    with pytest.raises(pw.PlantwideError, match="'XMEAS15' integrates"):
        pw.steady_gains(optimum, ["cost"], held={"XMEAS12": "XMV7"})


def test_the_best_three_measurements_include_larssons(optimum):
    """He holds the reactor's temperature, C in the purge, and the recycle that the work sets."""
    found = pw.select(optimum, size=3, check=False)
    assert list(found.subsets["measurements"][0]) == xmeas(9, 20, 31)
    assert "XMEAS12 = 50 %, XMEAS15 = 50 %, XMV12 = 50 %" in found.notes[0]


RICKER = {
    "G_share": (0.5, 0.1, 0.9, 0.5, 0.1, 0.9),
    "production": (14073.7, 14073.8, 11109.0, 22380, 14589, 12465),
    "cost": (114.31, 181.08, 43.93, 243.90, 194.59, 49.23),
    "XMV1": (62.935, 12.637, 89.13, 100, 13.098, 100),
    "XMV2": (53.147, 96.216, 8.381, 86.715, 100, 9.438),
    "XMV3": (26.248, 30.412, 19.114, 49.477, 32.009, 21.543),
    "XMV4": (60.566, 56.092, 51.368, 96.595, 58.155, 57.64),
    "XMV5": (1, 1, 77.621, 1, 1, 71.166),
    "XMV6": (25.77, 44.347, 9.501, 48.742, 47.095, 10.654),
    "XMV7": (37.266, 35.799, 29.146, 60.96, 37.422, 32.685),
    "XMV8": (46.444, 42.865, 39.425, 74.522, 44.491, 44.251),
    "XMV10": (35.992, 25.257, 35.55, 60.794, 26.07, 40.538),
    "XMV11": (12.431, 12.907, 99, 35.534, 14.115, 99),
    "XMEAS9": (122.9, 124.2, 121.9, 128.2, 124.6, 123),
    "XMEAS17": (22.89, 22.73, 18.04, 36.04, 23.55, 20.2),
    "XMEAS23": (32.21, 34.82, 29.46, 36.4, 34.78, 29.99),
    "XMEAS25": (18.75, 19.43, 17.97, 22.36, 19.54, 18.8),
    "XMEAS40": (53.83, 11.66, 90.09, 53.35, 11.65, 90.07),
}


def rickers_problem():
    """His limits on the valves and the agitator, and a rate that one of three things sets.

    The last three parameters choose between the order, XMV1 = 100 and XMV2 = 100.
    """
    plant = pw.load_plant("tennessee-eastman", orders="mass", valve_floor=1)
    (x, u, d, p), choice = plant.symbols(), ca.SX.sym("choice", 3)
    at = plant.equations(x, u, d, p)
    at.constraints[0] = ca.dot(choice, ca.vertcat(at.constraints[0], u[:2] - 100))
    inputs = [replace(feed, upper=110.0) for feed in plant.inputs[:2]] + [*plant.inputs[2:10]]
    inputs += [replace(plant.inputs[10], upper=99.0), Variable("XMV12", 100.0, 100.0, 100.0)]
    return replace(
        plant,
        inputs=tuple(inputs),
        parameters=(*plant.parameters, *(Variable(f"by{i}", float(i == 0)) for i in range(3))),
        function=function_like(plant, [x, u, d, ca.vertcat(p, choice)], at),
    )


@pytest.fixture(scope="module")
def rickers_optima():
    plant, found = rickers_problem(), {}
    optimizer = Optimizer(plant)
    for mode, set_by in enumerate([0, 0, 0, 1, 2, 1], start=1):
        order = [RICKER[name][mode - 1] for name in ("production", "G_share")]
        d = np.r_[values(plant.disturbances)[:-2], order]
        p = np.r_[values(plant.parameters)[:-3], np.eye(3)[set_by]]
        found[mode] = optimizer.solve(d, p, found.get(mode - 3, found.get(1)))
    return found


def nearest(optimum, cost):
    return min((optimum, *optimum.others), key=lambda point: abs(point.cost - cost))


@pytest.mark.parametrize("mode", [1, 2, 3, 5, 6])
def test_rickers_modes(rickers_optima, mode):
    printed = {name: row[mode - 1] for name, row in RICKER.items()}
    found = nearest(rickers_optima[mode], printed["cost"])
    signals = found.signals
    signals["production"] = signals["product_mass_flow"]
    # The rounding of each value. The cost hardly depends on the bypass, if that is open.
    within = {"production": 0.5, "XMEAS9": 0.05, "XMV5": 0.007}
    within["XMEAS23"] = 0.006 if mode == 6 else 0.005  # which follows the bypass
    for name, value in printed.items():
        allowed = within.get(name, 0.002 if name.startswith("XMV") else 0.005)
        assert signals[name] == pytest.approx(value, abs=allowed), name
    # Where he has the bypass shut, a colder separator is cheaper.
    assert (found is rickers_optima[mode]) == (printed["XMV5"] > 1)


def test_rickers_mode_4_is_just_short_of_the_optimum(rickers_optima):
    found, printed = rickers_optima[4], {name: row[3] for name, row in RICKER.items()}
    assert 0.005 < printed.pop("cost") - found.cost < 0.03
    assert found.signals["product_mass_flow"] == pytest.approx(printed.pop("production"), rel=1e-4)
    assert dict(found.signals[list(printed)]) == pytest.approx(printed, rel=0.011)


def test_mode_4_at_his_rate_and_his_agitator_is_rickers():
    plant = pw.load_plant("tennessee-eastman", orders="mass", mode=4, valve_floor=1, agitator=100)
    found = Optimizer(plant, spread=False).solve(
        *map(values, (plant.disturbances, plant.parameters))
    )
    printed = {name: row[3] for name, row in RICKER.items() if name.startswith("XMV")}
    assert found.cost == pytest.approx(RICKER["cost"][3], abs=0.005)
    # Half a kg/h, to which the rate is rounded, moves the purge valve by 0.1.
    assert dict(found.inputs[list(printed)]) == pytest.approx(printed, abs=0.1)
    assert found.inputs["XMV12"] == pytest.approx(100)


@pytest.mark.parametrize("mode", range(1, 7))
def test_each_mode_orders_what_ricker_makes(mode):
    for orders, printed in {"volume": xmeas(17, 40), "mass": ["production", "G_share"]}.items():
        plant = pw.load_plant("tennessee-eastman", orders=orders, mode=mode)
        expected = [RICKER[name][mode - 1] for name in printed]
        assert values(plant.disturbances)[-2:] == pytest.approx(expected, rel=6e-4)


def test_the_unstable_poles_in_mode_1(rickers_optima):
    poles = pw.linearize(nearest(rickers_optima[1], 114.31)).poles()
    unstable = np.sort_complex(poles[poles.real > 1e-9])
    assert unstable == pytest.approx([0.597 - 6.278j, 0.597 + 6.278j], abs=7e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"orders": "moles"}, 'give "volume" or "mass"'),
        ({"agitator": 120}, "give 0 to 100"),
        ({"mode": 7}, "from 1 to 6"),
        ({"valve_floor": "1 %"}, "give 0 to 10"),
    ],
)
def test_a_wrong_argument_is_named(arguments, message):
    with pytest.raises(pw.InputError, match=message):
        pw.load_plant("tennessee-eastman", **arguments)
