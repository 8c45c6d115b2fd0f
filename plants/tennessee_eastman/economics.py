"""What the plant is asked for: the orders, the operating limits and the cost."""

from collections.abc import Mapping
from typing import NamedTuple

import plantwide as pw
from plantwide.plants.tennessee_eastman.properties import COMPONENTS, KG_PER_LB, MOLAR_MASS
from plantwide.plants.tennessee_eastman.units import Stream


class Mode(NamedTuple):
    """An operating mode: its orders by mass, and what XMEAS17 and XMEAS40 then are."""

    production: float
    G_share: float
    rate_order: float
    G_order: float


# The first two columns are Downs and Vogel's, and the others from Ricker's optima.
MODES = {
    1: Mode(14076.0, 0.5, 22.89, 53.8),
    2: Mode(14076.0, 0.1, 22.73, 11.66),
    3: Mode(11111.0, 0.9, 18.04, 90.09),
    4: Mode(22380.0, 0.5, 36.04, 53.35),
    5: Mode(14589.0, 0.1, 23.55, 11.65),
    6: Mode(12465.0, 0.9, 20.2, 90.07),
}

_PRINTED = "printed"
_PRICES = {"A": 2.206, "C": 6.177, "D": 22.06, "E": 14.56, "F": 17.89, "G": 30.44, "H": 22.94}
_KMOL_PER_KSCM = 44.79


def add_orders(
    m: pw.Model, xmeas: Mapping[int, pw.Expr], product: Stream, mode: Mode, by_mass: bool
) -> None:
    """Declare the two orders, as measured disturbances that the product must meet."""
    g, h = (KG_PER_LB * MOLAR_MASS[c] * product.flows[c] for c in "GH")
    m.output("product_mass_flow", g + h, unit="kg/h")
    m.output("product_G_share", g / (g + h), unit="kg/kg")
    if by_mass:
        rate = (g + h) / _add_rate_order(m, "production", mode.production, "kg/h")
        excess = g / (g + h) - _add_grade_order(m, "G_share", mode.G_share, 1.0, "kg/kg")
        tolerance, unit = 0.05, "kg/kg"
    else:
        rate = xmeas[17] / _add_rate_order(m, "rate_order", mode.rate_order, "m³/h")
        excess = xmeas[40] - _add_grade_order(m, "G_order", mode.G_order, 100.0, "mol %")
        tolerance, unit = 5.0, "mol %"
    m.constrain("rate", 100 * (rate - 1), equality=True, tolerance=5.0, unit="%")
    m.constrain("grade", excess, equality=True, tolerance=tolerance, unit=unit)


def add_limits(m: pw.Model, xmeas: Mapping[int, pw.Expr]) -> None:
    """Declare the normal operating limits, with Ricker's back-offs on pressure and level."""
    # The tolerances of these two reach to the normal limits, 2895 kPa and 50 %.
    m.constrain("XMEAS7_max", xmeas[7] - 2800, tolerance=95.0, unit="kPa")
    m.constrain("XMEAS8_min", 65 - xmeas[8], tolerance=15.0, unit="%")
    m.constrain("XMEAS8_max", xmeas[8] - 100, unit="%")
    m.constrain("XMEAS9_max", xmeas[9] - 150, unit="°C")
    for level in (12, 15):
        m.constrain(f"XMEAS{level}_min", 30 - xmeas[level], unit="%")
        m.constrain(f"XMEAS{level}_max", xmeas[level] - 100, unit="%")


def operating_cost(
    m: pw.Model, xmeas: Mapping[int, pw.Expr], streams: Mapping[int, Stream]
) -> pw.Expr:
    """In $/h: power, steam, and what is lost in the purge and as impurities in the product."""
    power = m.parameter("price_power", 0.0536, unit="$/kWh", source=_PRINTED)
    steam = m.parameter("price_steam", 0.0318, unit="$/kg", source=_PRINTED)
    price = {
        c: m.parameter(f"price_{c}", value, unit="$/kmol", source=_PRINTED)
        for c, value in _PRICES.items()
    }
    purged = sum(price[c] * xmeas[29 + COMPONENTS.index(c)] / 100 for c in price)
    # Ricker's molar flow of product. Downs and Vogel's 9.21 × XMEAS17 holds only in mode 1.
    impurities = KG_PER_LB * sum(price[c] * streams[11].flows[c] for c in "DEF")
    return power * xmeas[20] + steam * xmeas[19] + _KMOL_PER_KSCM * xmeas[10] * purged + impurities


def _add_rate_order(m: pw.Model, name: str, nominal: float, unit: str) -> pw.Expr:
    return _add_order(m, name, nominal, 0.15 * nominal, unit)


def _add_grade_order(m: pw.Model, name: str, nominal: float, pure: float, unit: str) -> pw.Expr:
    """Its range is ten points to either side, but no more than half way to a pure product."""
    return _add_order(m, name, nominal, min(pure / 10, nominal / 2, (pure - nominal) / 2), unit)


def _add_order(m: pw.Model, name: str, nominal: float, reach: float, unit: str) -> pw.Expr:
    order = m.disturbance(name, nominal, lower=nominal - reach, upper=nominal + reach, unit=unit)
    m.measure(name, order)
    return order
