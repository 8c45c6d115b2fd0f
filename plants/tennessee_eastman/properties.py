"""The physical properties of the eight components, from Downs and Vogel's Fortran.

Amounts are in lbmol, masses in lb, volumes in ft³, pressures in mmHg absolute, temperatures in °C
and energies in MMBtu. A `Mixture` holds amounts, flows or mole fractions, by component.
"""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import casadi as ca

import plantwide as pw

Mixture: TypeAlias = Mapping[str, pw.Expr]

GASES, LIQUIDS = "ABC", "DEFGH"
COMPONENTS = GASES + LIQUIDS
KELVIN = 273.15
GAS_CONSTANT = 998.9  # mmHg ft³/(lbmol K)
FT3_PER_M3, KG_PER_LB = 35.3145, 0.454

MOLAR_MASS = {"A": 2, "B": 25.4, "C": 28, "D": 32, "E": 46, "F": 48, "G": 62, "H": 76}
# ln p = α + β/(T + γ).
_ANTOINE = {
    "D": (15.92, -1444, 259),
    "E": (16.35, -2114, 265.5),
    "F": (16.35, -2114, 265.5),
    "G": (16.43, -2748, 232.9),
    "H": (17.21, -3318, 249.6),
}
# The coefficients of 1, T and T², in lb/ft³.
_DENSITY = {
    **dict.fromkeys(GASES, (1, 0, 0)),
    "D": (23.3, -0.07, -2e-4),
    "E": (33.9, -0.0957, -1.52e-4),
    "F": (32.8, -0.0995, -2.33e-4),
    "G": (49.9, -0.0191, -4.25e-4),
    "H": (50.5, -0.0541, -1.5e-4),
}
# The same for the heat capacities, in Btu/(lb °F).
_LIQUID_HEAT_CAPACITY = {
    **dict.fromkeys(GASES, (1, 0, 0)),
    "D": (0.96, 8.7e-3, 4.81e-5),
    "E": (0.573, 2.41e-3, 1.82e-5),
    "F": (0.652, 2.18e-3, 1.94e-5),
    "G": (0.515, 5.65e-4, 3.82e-6),
    "H": (0.471, 8.7e-4, 2.62e-6),
}
_GAS_HEAT_CAPACITY = {
    "A": (3.411, 7.18e-4, 6e-7),
    "B": (0.3799, 1.08e-3, -3.98e-7),
    "C": (0.2491, 1.36e-5, -3.93e-8),
    "D": (0.3567, 8.51e-4, -3.12e-7),
    "E": (0.3463, 8.96e-4, -3.27e-7),
    "F": (0.393, 1.02e-3, -3.12e-7),
    "G": (0.17, 0, 0),
    "H": (0.15, 0, 0),
}
_LATENT_HEAT = {"A": 1, "B": 1, "C": 1, "D": 86.7, "E": 160, "F": 160, "G": 225, "H": 209}  # Btu/lb
_FLOW_WORK = 3.57696e-6  # MMBtu/(lbmol K): R, by which a gas's enthalpy exceeds its energy

# From 0 °C to the shutdown at 175 °C, two steps leave an error of 0.35 K, and three 2e-4 K.
_NEWTON_STEPS = 3


def total(mixture: Mixture) -> pw.Expr:
    """The sum over the components."""
    return sum(mixture.values())


def scaled(mixture: Mixture, factor: pw.Expr) -> Mixture:
    """Each component times `factor`."""
    return {c: factor * amount for c, amount in mixture.items()}


def mass(mixture: Mixture) -> pw.Expr:
    """The mass of amounts, or the molar mass of mole fractions."""
    return sum(MOLAR_MASS[c] * amount for c, amount in mixture.items())


def liquid_volume(liquid: Mixture, temperature: pw.Expr) -> pw.Expr:
    """The volume of an ideal mixture."""
    return sum(MOLAR_MASS[c] * n / _polynomial(_DENSITY[c], temperature) for c, n in liquid.items())


def vapour_pressure(component: str, temperature: pw.Expr) -> pw.Expr:
    """Antoine's equation, for D to H."""
    alpha, beta, gamma = _ANTOINE[component]
    return ca.exp(alpha + beta / (temperature + gamma))


def liquid_enthalpy(liquid: Mixture, temperature: pw.Expr) -> pw.Expr:
    """The enthalpy above that at 0 °C, which is also taken as the internal energy."""
    return _polynomial([0, *_sensible_heat(liquid, _LIQUID_HEAT_CAPACITY)], temperature)


def gas_enthalpy(gas: Mixture, temperature: pw.Expr) -> pw.Expr:
    """The enthalpy above that of the liquid at 0 °C."""
    return _polynomial([_latent_heat(gas), *_sensible_heat(gas, _GAS_HEAT_CAPACITY)], temperature)


def flow_work(gas: Mixture, temperature: pw.Expr) -> pw.Expr:
    """A gas's enthalpy less its internal energy."""
    return _FLOW_WORK * total(gas) * (temperature + KELVIN)


def liquid_temperature(liquid: Mixture, energy: pw.Expr, near: float) -> pw.Expr:
    """The temperature at which a liquid holds `energy`, by Newton's method from `near`."""
    return _root([-energy, *_sensible_heat(liquid, _LIQUID_HEAT_CAPACITY)], near)


def gas_temperature(gas: Mixture, energy: pw.Expr, near: float) -> pw.Expr:
    """The same for a gas and its internal energy."""
    linear, square, cube = _sensible_heat(gas, _GAS_HEAT_CAPACITY)
    work = _FLOW_WORK * total(gas)
    return _root([_latent_heat(gas) - work * KELVIN - energy, linear - work, square, cube], near)


def _latent_heat(gas: Mixture) -> pw.Expr:
    return sum(1e-6 * MOLAR_MASS[c] * _LATENT_HEAT[c] * n for c, n in gas.items())


def _sensible_heat(mixture: Mixture, capacity: Mapping[str, tuple[float, ...]]) -> list[pw.Expr]:
    """The coefficients of T, T² and T³ in the integral of the mixture's heat capacity."""
    return [
        sum(1.8e-6 * MOLAR_MASS[c] * capacity[c][k] / (k + 1) * n for c, n in mixture.items())
        for k in range(3)
    ]


def _polynomial(coefficients: Sequence[pw.Expr], x: pw.Expr) -> pw.Expr:
    """Horner's rule, with the constant term first."""
    value = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = value * x + coefficient
    return value


def _root(cubic: Sequence[pw.Expr], x: pw.Expr) -> pw.Expr:
    """Newton steps, written out so that the plant needs no algebraic states."""
    slope = [cubic[1], 2 * cubic[2], 3 * cubic[3]]
    for _ in range(_NEWTON_STEPS):
        x = x - _polynomial(cubic, x) / _polynomial(slope, x)
    return x
