"""A forced-circulation evaporator: two active constraints, and two inputs left to optimise.

The feed F1 joins the recirculated liquor F3 and is heated by steam F100 at the pressure P100.
A separator splits off the vapour F4, which the cooling water F200 condenses to F5. The product F2
leaves at the composition X2. The states are the separator's level L2, X2 and the pressure P2.

At the nominal optimum X2 and P100 are at their limits. The level integrates, so every control
structure needs a loop on it.

Newell and Lee's model with Kariwala's economics, as printed in R. Yelchuru, "Quantitative methods
for controlled variables selection", PhD thesis, NTNU, 2012, appendix B. The sensors' biases follow
Kariwala, Cao and Janardhanan (2008): 2.5 % of the pressure, 1 K, and 2 % of each flow. The ranges
of the disturbances, the sensors on L2 and X2 and all white noise are our choice.
"""

import plantwide as pw

_PRINTED = "printed"
_FLOW = "kg/min"
_NOISE_PER_BIAS = 0.1

# The nominal optimum, printed with three decimals in table B.1. Relative biases refer to it.
_DESIGN = {
    "P2": 51.41174,
    "F1": 9.468998,
    "F2": 1.333662,
    "F3": 24.72106,
    "F5": 8.135336,
    "F100": 9.434194,
    "F200": 217.7393,
}


def plant() -> pw.Plant:
    """Time is in min, and the cost in $/h."""
    m = pw.Model("evaporator", time_unit="min", description=__doc__)
    l2 = m.state("L2", 1.0, lower=0.0, unit="m")
    x2 = m.state("X2", 35.5, lower=0.0, upper=100.0, unit="%")
    p2 = m.state("P2", _DESIGN["P2"], lower=0.0, unit="kPa")
    f1 = m.input("F1", _DESIGN["F1"], lower=0.0, upper=20.0, unit=_FLOW)
    f2 = m.input("F2", _DESIGN["F2"], lower=0.0, unit=_FLOW)
    f3 = m.input("F3", _DESIGN["F3"], lower=0.0, upper=100.0, unit=_FLOW)
    p100 = m.input("P100", 400.0, lower=0.0, upper=400.0, unit="kPa")
    f200 = m.input("F200", _DESIGN["F200"], lower=0.0, upper=400.0, unit=_FLOW)
    x1 = m.disturbance("X1", 5.0, lower=4.75, upper=5.25, unit="%")
    t1 = m.disturbance("T1", 40.0, lower=32.0, upper=48.0, unit="°C")
    t200 = m.disturbance("T200", 25.0, lower=20.0, upper=30.0, unit="°C")

    def printed(name: str, value: float, unit: str) -> pw.Expr:
        return m.parameter(name, value, unit=unit, source=_PRINTED)

    heater = printed("heater_conductance", 0.16, "kW/K per kg/min")
    condenser = printed("condenser_conductance", 6.84, "kW/K")
    heat_capacity = printed("heat_capacity", 0.07, "kW min/(kg K)")
    latent_heat = printed("latent_heat", 38.5, "kW min/kg")

    t2 = 0.5616 * p2 + 0.3126 * x2 + 48.43
    t3 = 0.507 * p2 + 55.0
    t100 = 0.1538 * p100 + 90.0
    q100 = heater * (f1 + f3) * (t100 - t2)
    f100 = q100 / printed("steam_latent_heat", 36.6, "kW min/kg")
    f4 = (q100 - heat_capacity * f1 * (t2 - t1)) / latent_heat
    warming = 2 * condenser * (t3 - t200) / (2 * heat_capacity * f200 + condenser)
    q200 = heat_capacity * f200 * warming
    f5 = q200 / latent_heat

    m.derivative(l2, (f1 - f4 - f2) / printed("mass_per_level", 20.0, "kg/m"))
    m.derivative(x2, (f1 * x1 - f2 * x2) / printed("liquid_holdup", 20.0, "kg"))
    m.derivative(p2, (f4 - f5) / printed("vapour_capacity", 4.0, "kg/kPa"))

    candidates = {"P2": p2, "T2": t2, "T3": t3, "F2": f2, "F100": f100, "T201": t200 + warming}
    for name, value in (candidates | {"F3": f3, "F5": f5, "F200": f200, "F1": f1}).items():
        _measure(m, name, value)
    m.measure("L2", l2, noise=0.002)
    m.measure("X2", x2, noise=0.02)
    m.output("F4", f4, unit=_FLOW)
    m.output("T100", t100, unit="°C")
    m.output("Q100", q100, unit="kW")
    m.output("Q200", q200, unit="kW")

    m.constrain("X2_min", 35.5 - x2, unit="%")  # a specification of 35, and a back-off
    m.constrain("P2_min", 40.0 - p2, unit="kPa")
    m.constrain("P2_max", p2 - 80.0, unit="kPa")
    priced = {
        "steam": (600.0, f100),
        "water": (0.6, f200),
        "pumping": (1.009, f2 + f3),
        "feed": (0.2, f1),
        "product": (4800.0, -f2),
    }
    costs = (
        printed(f"price_{name}", price, "$/h per kg/min") * flow
        for name, (price, flow) in priced.items()
    )
    m.minimize(sum(costs), unit="$", per="h")
    return m.build()


def _measure(m: pw.Model, name: str, value: pw.Expr) -> None:
    """A pressure, temperature or flow sensor, as the first letter of its name says."""
    if name.startswith("T"):
        bias, unit = 1.0, "°C"
    else:
        share, unit = (0.025, "kPa") if name.startswith("P") else (0.02, _FLOW)
        bias = share * _DESIGN[name]
    m.measure(name, value, bias=bias, noise=_NOISE_PER_BIAS * bias, unit=unit)
