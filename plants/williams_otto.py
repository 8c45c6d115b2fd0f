"""The Williams-Otto reactor: three reactions, two inputs and two purity limits.

A stirred tank of constant holdup W is fed pure A and pure B. P and E are sold, and G is waste:

    A + B -> C        B + C -> P + E        C + P -> G

The states are mass fractions, and the temperature T_r follows its command at once. The limit on
x_G is always active; that on x_A is too, for F_A above 1.6003 kg/s.

Kinetics, prices and limits are printed in Krishnamoorthy and Skogestad, "Linear Combination of
Gradients as Optimal Controlled Variables", ESCAPE 30, 2020. The balances and the holdup are from
the first author's public model (WilliamOtto.m in dinesh-krishnamoorthy/Feedback-based-RTO).
The ranges and the sensors are our choice.
"""

import casadi as ca

import plantwide as pw

_PRINTED, _AUTHOR = "printed", "literature: the first author's model"


def plant() -> pw.Plant:
    """Time is in s, and the cost in $/s."""
    m = pw.Model("williams-otto", time_unit="s", description=__doc__)
    guesses = {"A": 0.12, "B": 0.39, "C": 0.024, "P": 0.11, "E": 0.27, "G": 0.08}
    x = {
        name: m.state(f"x_{name}", guess, lower=0.0, upper=1.0, unit="kg/kg")
        for name, guess in guesses.items()
    }
    f_b = m.input("F_B", 4.0, lower=1.0, upper=8.0, unit="kg/s")
    t_r = m.input("T_r", 353.0, lower=330.0, upper=375.0, unit="K")
    f_a = m.disturbance("F_A", 1.8275, lower=1.0, upper=2.2, unit="kg/s")

    holdup = m.parameter("W", 2105.0, unit="kg", source=_AUTHOR)
    factors = (
        m.parameter("a1", 1.6599e6, unit="1/s", source=_PRINTED),
        m.parameter("a2", 7.2117e8, unit="1/s", source=f"{_AUTHOR}; printed as 7.2177e8"),
        m.parameter("a3", 2.6745e12, unit="1/s", source=_PRINTED),
    )
    activations = (
        m.parameter(name, value, unit="K", source=_PRINTED)
        for name, value in {"b1": 6666.7, "b2": 8333.3, "b3": 11111.0}.items()
    )
    price = {
        name: m.parameter(f"price_{name}", value, unit="$/kg", source=_PRINTED)
        for name, value in {"P": 1043.38, "E": 20.92, "A": 79.23, "B": 118.34}.items()
    }

    k1, k2, k3 = (a * ca.exp(-b / t_r) for a, b in zip(factors, activations, strict=True))
    r1, r2, r3 = k1 * x["A"] * x["B"], k2 * x["B"] * x["C"], k3 * x["C"] * x["P"]
    flow = f_a + f_b
    made = {
        "A": f_a / holdup - r1,
        "B": f_b / holdup - r1 - r2,
        "C": 2 * (r1 - r2) - r3,
        "P": r2 - 0.5 * r3,
        "E": 2 * r2,
        "G": 1.5 * r3,
    }
    for name, fraction in x.items():
        m.derivative(fraction, made[name] - flow / holdup * fraction)
        m.measure(f"x_{name}", fraction, noise=5e-4)
    m.measure("F_A", f_a, noise=0.01)

    m.constrain("x_G", x["G"] - 0.08, unit="kg/kg")
    m.constrain("x_A", x["A"] - 0.12, unit="kg/kg")
    sales = (price["P"] * x["P"] + price["E"] * x["E"]) * flow
    m.minimize(price["A"] * f_a + price["B"] * f_b - sales, unit="$")
    return m.build()
