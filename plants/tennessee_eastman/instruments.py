"""The 41 measurements and the shutdown limits, from Downs and Vogel's Fortran."""

import plantwide as pw
from plantwide.plants.tennessee_eastman.flowsheet import Flowsheet
from plantwide.plants.tennessee_eastman.properties import FT3_PER_M3, KG_PER_LB, mass
from plantwide.plants.tennessee_eastman.units import ATMOSPHERE

_KSCMH = 0.359 / FT3_PER_M3  # for each lbmol/h
_GAS_ANALYSER_NOISE = dict(
    zip("ABCDEFGH", (0.25, 0.1, 0.25, 0.1, 0.25, 0.025, 0.05, 0.05), strict=True)
)
_PRODUCT_ANALYSER_NOISE = {"D": 0.01, "E": 0.01, "F": 0.01, "G": 0.5, "H": 0.5}


def add_sensors(m: pw.Model, plant: Flowsheet) -> dict[int, pw.Expr]:
    """Declare XMEAS1 to XMEAS41. Returns their true values, by number."""
    xmeas = {}
    for number, (value, noise, unit) in _continuous(plant).items():
        m.measure(f"XMEAS{number}", value, noise=noise, unit=unit)
        xmeas[number] = value
    # An analyser reports once a period, on the sample that it took one period before.
    for phase, components, noises, period in (
        (plant.mixer.phase, "ABCDEF", _GAS_ANALYSER_NOISE, 0.1),
        (plant.separator_gas.phase, "ABCDEFGH", _GAS_ANALYSER_NOISE, 0.1),
        (plant.stripper_liquid.phase, "DEFGH", _PRODUCT_ANALYSER_NOISE, 0.25),
    ):
        for number, c in enumerate(components, start=len(xmeas) + 1):
            xmeas[number] = value = 100 * phase.fractions[c]
            name = f"XMEAS{number}"
            m.measure(name, value, noise=noises[c], period=period, delay=period, unit="mol %")
    return xmeas


def add_trips(m: pw.Model, plant: Flowsheet) -> None:
    """Declare the shutdown limits. Those of the levels are volumes in m³."""
    m.trip("reactor_pressure_high", _gauge(plant.reactor_gas.pressure) - 3000)
    m.trip("reactor_temperature_high", plant.reactor_gas.phase.temperature - 175)
    for vessel, liquid, low, high in (
        ("reactor", plant.reactor_liquid, 2, 24),
        ("separator", plant.separator_liquid, 1, 12),
        ("stripper", plant.stripper_liquid, 1, 8),
    ):
        m.trip(f"{vessel}_level_low", low - liquid.volume / FT3_PER_M3)
        m.trip(f"{vessel}_level_high", liquid.volume / FT3_PER_M3 - high)


def _continuous(plant: Flowsheet) -> dict[int, tuple[pw.Expr, float, str]]:
    """The value, the standard deviation of the noise and the unit of XMEAS1 to XMEAS22."""
    s, separator, stripper = plant.streams, plant.separator_liquid, plant.stripper_liquid
    return {
        1: (_KSCMH * s[1].flow, 0.0012, "kscmh"),
        2: (KG_PER_LB * mass(s[2].flows), 18, "kg/h"),
        3: (KG_PER_LB * mass(s[3].flows), 22, "kg/h"),
        4: (_KSCMH * s[4].flow, 0.05, "kscmh"),
        5: (_KSCMH * s[8].flow, 0.2, "kscmh"),
        6: (_KSCMH * s[6].flow, 0.21, "kscmh"),
        7: (_gauge(plant.reactor_gas.pressure), 0.3, "kPa"),
        8: ((plant.reactor_liquid.volume - 84.6) / 6.667, 0.5, "%"),
        9: (plant.reactor_gas.phase.temperature, 0.01, "°C"),
        10: (_KSCMH * s[9].flow, 0.0017, "kscmh"),
        11: (separator.phase.temperature, 0.01, "°C"),
        12: ((separator.volume - 27.5) / 2.9, 1, "%"),
        13: (_gauge(plant.separator_gas.pressure), 0.3, "kPa"),
        14: (s[10].flow * separator.molar_volume / FT3_PER_M3, 0.125, "m³/h"),
        15: ((stripper.volume - 78.25) / 1.565, 1, "%"),
        16: (_gauge(plant.mixer.pressure), 0.3, "kPa"),  # which the original calls the stripper's
        17: (s[11].flow * stripper.molar_volume / FT3_PER_M3, 0.115, "m³/h"),
        18: (stripper.phase.temperature, 0.01, "°C"),
        19: (472.16 * plant.steam_heat, 1.15, "kg/h"),
        20: (293.07 * plant.compressor_work, 0.2, "kW"),
        21: (plant.reactor_coolant, 0.01, "°C"),
        22: (plant.condenser_coolant, 0.01, "°C"),
    }


def _gauge(pressure: pw.Expr) -> pw.Expr:
    """In kPa."""
    return 101.325 * (pressure / ATMOSPHERE - 1)
