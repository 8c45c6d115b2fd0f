"""The unit operations, with the equations and the constants of Downs and Vogel's Fortran.

Time is in h, and valve positions are in %. The other units are those of `properties`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca

import plantwide as pw
from plantwide.plants.tennessee_eastman import properties
from plantwide.plants.tennessee_eastman.properties import (
    GAS_CONSTANT,
    GASES,
    KELVIN,
    LIQUIDS,
    Mixture,
    mass,
    scaled,
    total,
)

ATMOSPHERE = 760.0
_NEARLY_ZERO = 1e-20  # in place of zero under a root or a logarithm, to keep gradients finite

# The share of each gas that the stripper sends overhead, and each liquid's volatility there.
_GAS_RECOVERY = {"A": 0.995, "B": 0.991, "C": 0.99}
_VOLATILITY = {"D": 8.501, "E": 11.402, "F": 11.795, "G": 0.048, "H": 0.0242}
_RECOVERY_WHEN_DRY = {"D": 0.9999, "E": 0.999, "F": 0.999, "G": 0.99, "H": 0.98}


class Holdup(NamedTuple):
    """A vessel's states, and a temperature near its own."""

    amounts: Mixture
    energy: pw.Expr
    typical_temperature: float


class Phase(NamedTuple):
    """The mole fractions, temperature and molar enthalpy of a liquid or a gas."""

    fractions: Mixture
    temperature: pw.Expr
    enthalpy: pw.Expr


class Stream(NamedTuple):
    """The molar flow in all and of each component, and the enthalpy that it carries."""

    flow: pw.Expr
    flows: Mixture
    enthalpy: pw.Expr


class Liquid(NamedTuple):
    """The liquid in a vessel."""

    phase: Phase
    volume: pw.Expr
    molar_volume: pw.Expr


class Gas(NamedTuple):
    """The gas in a vessel."""

    phase: Phase
    volume: pw.Expr
    pressure: pw.Expr
    partial_pressures: Mixture
    molar_mass: pw.Expr


def gas_phase(fractions: Mixture, temperature: pw.Expr) -> Phase:
    """A gas with its enthalpy."""
    return Phase(fractions, temperature, properties.gas_enthalpy(fractions, temperature))


def drawn(phase: Phase, flow: pw.Expr) -> Stream:
    """A molar flow of a phase."""
    return Stream(flow, scaled(phase.fractions, flow), flow * phase.enthalpy)


def mixing_volume(holdup: Holdup) -> Gas:
    """The 5000 ft³ of gas in which the feeds meet the recycle."""
    amounts, volume = holdup.amounts, 5000.0
    temperature = properties.gas_temperature(amounts, holdup.energy, holdup.typical_temperature)
    per_mole = 1 / total(amounts)
    enthalpy = (holdup.energy + properties.flow_work(amounts, temperature)) * per_mole
    phase = Phase(scaled(amounts, per_mole), temperature, enthalpy)
    pressure = GAS_CONSTANT / volume * (temperature + KELVIN) * total(amounts)
    return Gas(phase, volume, pressure, scaled(phase.fractions, pressure), mass(phase.fractions))


def liquid_pool(holdup: Holdup) -> Liquid:
    """A holdup that is all liquid, as the stripper's is."""
    amounts, per_mole = holdup.amounts, 1 / total(holdup.amounts)
    temperature = properties.liquid_temperature(amounts, holdup.energy, holdup.typical_temperature)
    phase = Phase(scaled(amounts, per_mole), temperature, holdup.energy * per_mole)
    volume = properties.liquid_volume(amounts, temperature)
    return Liquid(phase, volume, volume * per_mole)


def two_phase_vessel(holdup: Holdup, volume: float) -> tuple[Liquid, Gas]:
    """D to H as a liquid under their vapour, by Raoult's law, and A to C as ideal gases.

    As in the original, the gases hold no energy, and the vapour no mass.
    """
    liquid = liquid_pool(holdup._replace(amounts={c: holdup.amounts[c] for c in LIQUIDS}))
    x, temperature, space = liquid.phase.fractions, liquid.phase.temperature, volume - liquid.volume
    per_mole = GAS_CONSTANT * (temperature + KELVIN) / space
    partial = {c: holdup.amounts[c] * per_mole for c in GASES}
    partial |= {c: x[c] * properties.vapour_pressure(c, temperature) for c in LIQUIDS}
    pressure = total(partial)
    y = scaled(partial, 1 / pressure)
    return liquid, Gas(gas_phase(y, temperature), space, pressure, partial, mass(y))


def restriction(gas: Gas, downstream_pressure: pw.Expr, coefficient: pw.Expr) -> Stream:
    """The gas that a pipe or a valve lets through: a mass flow of coefficient × √Δp."""
    mass_flow = coefficient * _root(gas.pressure - downstream_pressure)
    return drawn(gas.phase, mass_flow / gas.molar_mass)


def reactions(gas: Gas, activities: tuple[pw.Expr, pw.Expr]) -> Stream:
    """What the four reactions in the reactor's gas make, and the heat that they release.

    A + C + D → G, A + C + E → H, A + E → F and 3 D → 2 F. As in the original, the last needs A but
    uses none, and only the first two release heat. `activities` multiply those two.
    """
    p = gas.partial_pressures
    # The activation energies are 2, 1, 3 and 3 times 20 kcal/mol, so one exponential serves all.
    arrhenius = ca.exp(-20000 / 1.987 / (gas.phase.temperature + KELVIN))
    log_a, log_c = (ca.log(ca.fmax(p[c], _NEARLY_ZERO)) for c in "AC")
    main = gas.volume * arrhenius * ca.exp(1.1544 * log_a + 0.3735 * log_c)
    side = gas.volume * math.exp(53.4060443) * arrhenius**3 * p["A"]
    r1 = activities[0] * math.exp(31.5859536) * arrhenius * main * p["D"]
    r2 = activities[1] * math.exp(3.00094014) * main * p["E"]
    r3 = side * p["E"]
    r4 = 0.767488334 * side * p["D"]
    made = {"A": -r1 - r2 - r3, "C": -r1 - r2, "D": -r1 - 1.5 * r4, "E": -r2 - r3}
    made |= {"F": r3 + r4, "G": r1, "H": r2}
    return Stream(total(made), made, 0.06899381054 * r1 + 0.05 * r2)


def cooling_coil(
    liquid: Liquid, agitator: pw.Expr, coolant: pw.Expr, cleanness: pw.Expr
) -> pw.Expr:
    """The heat from the coolant to the reactor. A low level uncovers the coil."""
    wetted = ca.fmin(ca.fmax(liquid.volume / 312 - 0.25, 0), 1)
    speed = 1.5 + agitator / 100
    conductance = 0.85549 * cleanness * wetted * (2.75 * speed - 0.5 * speed**2 - 2.5)
    return conductance * (coolant - liquid.phase.temperature)


def condenser(vapour: Stream, inlet: pw.Expr, coolant: pw.Expr, cleanness: pw.Expr) -> pw.Expr:
    """The heat from the coolant to the reactor's vapour, driven by its `inlet` temperature."""
    conductance = 0.404655 * cleanness * (1 - 1 / (1 + (vapour.flow / 3528.73) ** 4))
    return conductance * (coolant - inlet)


def coolant_warming(
    outlet: pw.Expr, inlet: pw.Expr, flow: pw.Expr, heat_given: pw.Expr, holdup: float
) -> pw.Expr:
    """The rate at which a mixed `holdup` of water warms. It and `flow` are in lb and lb/h."""
    return (flow * (inlet - outlet) - 1e6 / 1.8 * heat_given) / holdup


def compressor(
    suction: Gas, discharge_pressure: pw.Expr, bypass: pw.Expr
) -> tuple[Stream, pw.Expr]:
    """The recycle, whose enthalpy includes the compressor's work, and that work."""
    rise = discharge_pressure - suction.pressure
    ratio = ca.fmin(ca.fmax(discharge_pressure / suction.pressure, 1), 1.3)
    compressed = 280275 * (1 + (1 - ratio**3) / 1.197)
    temperature = suction.phase.temperature + KELVIN
    work = (
        1.8e-6 * 1.9872 * compressed * temperature * rise / (suction.molar_mass * suction.pressure)
    )
    delivered = ca.fmax(compressed - 53.349 * bypass * _root(rise), 1e-3)
    recycle = drawn(suction.phase, delivered / suction.molar_mass)
    return recycle._replace(enthalpy=recycle.enthalpy + work), work


def stripper(gas: Stream, liquid: Stream, temperature: pw.Expr) -> Stream:
    """The overhead: nearly all of the gases, and what they strip from the liquid."""
    factor = ca.if_else(
        temperature > 170,
        temperature - 120.262,
        ca.if_else(temperature < 5.292, 0.1, 363.744 / (177 - temperature) - 2.22579488),
    )
    recovery: dict[str, pw.Expr] = dict(_GAS_RECOVERY)
    for c, volatility in _VOLATILITY.items():
        stripping = volatility * (factor * gas.flow)
        wet = stripping / (liquid.flow + stripping)
        recovery[c] = ca.if_else(liquid.flow > 0.1, wet, _RECOVERY_WHEN_DRY[c])
    flows = {c: share * _flow_of(c, gas, liquid) for c, share in recovery.items()}
    return Stream(total(flows), flows, properties.gas_enthalpy(flows, temperature))


def reboiler(steam: pw.Expr, temperature: pw.Expr, cleanness: pw.Expr) -> pw.Expr:
    """The heat from the steam to the stripper."""
    return 3e-4 * cleanness * steam * ca.fmax(100 - temperature, 0)


def balances(
    inflows: Sequence[Stream], outflows: Sequence[Stream], heat: pw.Expr = 0.0
) -> tuple[Mixture, pw.Expr]:
    """The rates at which a vessel gains each component, and energy."""
    gained = {c: _flow_of(c, *inflows) - _flow_of(c, *outflows) for c in GASES + LIQUIDS}
    return gained, sum(s.enthalpy for s in inflows) - sum(s.enthalpy for s in outflows) + heat


def _flow_of(component: str, *streams: Stream) -> pw.Expr:
    return sum(stream.flows.get(component, 0) for stream in streams)


def _root(pressure_drop: pw.Expr) -> pw.Expr:
    """No flow reverses."""
    return ca.sqrt(ca.fmax(pressure_drop, _NEARLY_ZERO))
