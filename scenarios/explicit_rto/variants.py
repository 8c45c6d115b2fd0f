"""The reactor in the two other forms that the checks need."""

import casadi as ca

import plantwide as pw


def with_printed_heat(plant: pw.Plant) -> pw.Plant:
    """The reactor with c_B in place of c_B² in its heat."""
    m, v, signals = _copy(plant, symbolic=())
    excess = 2 * v["k2"] * v["V"] * v["h2"] * (v["c_B"] - v["c_B"] ** 2)
    m.constrain("q", (signals["q"] + excess) / v["q_max"] - 1)
    return m.build()


def with_symbolic_heats(plant: pw.Plant) -> pw.Plant:
    """The reactor with h1 and h2 as measured disturbances, so that they stay in an invariant."""
    m, _, signals = _copy(plant, symbolic=("h1", "h2"))
    m.constrain("q", signals["g(q)"])
    return m.build()


def _copy(
    plant: pw.Plant, symbolic: tuple[str, ...]
) -> tuple[pw.Model, dict[str, pw.Expr], dict[str, pw.Expr]]:
    """All but the limit on q, with the variables and the signals by name."""
    m = pw.Model(plant.name, plant.time_unit)
    v = {s.name: m.state(s.name, s.value, lower=0.0) for s in plant.states}
    v |= {u.name: m.input(u.name, u.value, lower=0.0) for u in plant.inputs}
    v |= {d.name: m.disturbance(d.name, d.value) for d in plant.disturbances}
    for p in plant.parameters:
        v[p.name] = (m.disturbance if p.name in symbolic else m.parameter)(p.name, p.value)
    groups = (plant.states, plant.inputs, plant.disturbances, plant.parameters)
    vectors = [ca.vcat([v[item.name] for item in group]) for group in groups]
    signals = plant.signals(*vectors)
    for state, rate in zip(
        plant.states, ca.vertsplit(plant.equations(*vectors).rates), strict=True
    ):
        m.derivative(v[state.name], rate)
    m.measure("q", signals["q"])
    for name in ("c_A", *symbolic):
        m.measure(name, v[name])
    m.constrain("F", signals["g(F)"])
    m.minimize(signals["cost"])
    return m, v, signals
