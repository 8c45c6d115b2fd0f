"""The units, joined by Downs and Vogel's eleven streams."""

from collections.abc import Mapping
from typing import NamedTuple

import plantwide as pw
from plantwide.plants.tennessee_eastman import base_case, units
from plantwide.plants.tennessee_eastman.units import Gas, Holdup, Liquid, Stream, drawn, gas_phase


class Flowsheet(NamedTuple):
    """What the instruments and the cost read. `streams` go by their numbers."""

    streams: Mapping[int, Stream]
    mixer: Gas
    reactor_liquid: Liquid
    reactor_gas: Gas
    separator_liquid: Liquid
    separator_gas: Gas
    stripper_liquid: Liquid
    reactor_coolant: pw.Expr
    condenser_coolant: pw.Expr
    compressor_work: pw.Expr
    steam_heat: pw.Expr


def add_flowsheet(
    m: pw.Model, d: Mapping[str, pw.Expr], valve_floor: float, agitator: float
) -> Flowsheet:
    """Declare the 50 states with their balances, and the 12 inputs. `d` are the disturbances."""
    holdups = {vessel: _add_holdup(m, vessel) for vessel in "rscm"}
    twr, tws = (m.state(n, t, unit="°C") for n, t in base_case.COOLANT_TEMPERATURES.items())
    valve = _add_valves(m, valve_floor, agitator)

    mixer = units.mixing_volume(holdups["m"])
    reactor_liquid, reactor_gas = units.two_phase_vessel(holdups["r"], volume=1300.0)
    separator_liquid, separator_gas = units.two_phase_vessel(holdups["s"], volume=3500.0)
    stripper_liquid = units.liquid_pool(holdups["c"])
    t_reactor, t_stripper = reactor_gas.phase.temperature, stripper_liquid.phase.temperature

    s = _feeds(valve, d)
    s[6] = units.restriction(mixer, reactor_gas.pressure, 1937.6)
    s[7] = units.restriction(reactor_gas, separator_gas.pressure, 4574.21 * d["cv_reactor"])
    s[8], work = units.compressor(separator_gas, mixer.pressure, valve["compressor bypass"])
    s[9] = units.restriction(separator_gas, units.ATMOSPHERE, 0.151169 * valve["purge"])
    s[10] = drawn(separator_liquid.phase, 15 * valve["separator liquid"])
    s[5] = units.stripper(s[4], s[10], t_stripper)
    s[11] = drawn(stripper_liquid.phase, 10 * valve["product"])

    made = units.reactions(reactor_gas, (d["kinetics1"], d["kinetics2"]))
    q_coil = units.cooling_coil(reactor_liquid, valve["agitator"], twr, d["ua_reactor"])
    q_condenser = units.condenser(s[7], t_reactor, tws, d["ua_condenser"])
    q_steam = units.reboiler(valve["steam"], t_stripper, d["ua_steam"])

    # As in the original, the separator loses the recycle with the compressor's work in it.
    for vessel, (gained, energy) in {
        "m": units.balances([s[1], s[2], s[3], s[5], s[8]], [s[6]]),
        "r": units.balances([s[6], made], [s[7]], q_coil),
        "s": units.balances([s[7]], [s[8], s[9], s[10]], q_condenser),
        "c": units.balances([s[4], s[10]], [s[5], s[11]], q_steam),
    }.items():
        for component, amount in holdups[vessel].amounts.items():
            m.derivative(amount, gained[component])
        m.derivative(holdups[vessel].energy, energy)
    water = 5005.3 * valve["reactor coolant"]
    m.derivative(twr, units.coolant_warming(twr, d["Tw_reactor"], water, q_coil, 7060))
    water = 6006.36 * valve["condenser coolant"]
    m.derivative(tws, units.coolant_warming(tws, d["Tw_condenser"], water, q_condenser, 11138))

    return Flowsheet(
        streams=s,
        mixer=mixer,
        reactor_liquid=reactor_liquid,
        reactor_gas=reactor_gas,
        separator_liquid=separator_liquid,
        separator_gas=separator_gas,
        stripper_liquid=stripper_liquid,
        reactor_coolant=twr,
        condenser_coolant=tws,
        compressor_work=work,
        steam_heat=q_steam,
    )


def _add_holdup(m: pw.Model, vessel: str) -> Holdup:
    guesses = base_case.AMOUNTS[vessel].items()
    amounts = {c: m.state(f"n{c}_{vessel}", n, lower=0.0, unit="lbmol") for c, n in guesses}
    energy = m.state(f"U_{vessel}", base_case.ENERGIES[vessel], unit="MMBtu")
    return Holdup(amounts, energy, base_case.TEMPERATURES[vessel])


def _add_valves(m: pw.Model, floor: float, agitator: float) -> dict[str, pw.Expr]:
    """Each input, and the position that follows it with a lag, by what it moves."""
    positions = {}
    for k, (name, (base, seconds)) in enumerate(base_case.VALVES.items(), start=1):
        guess = agitator if name == "agitator" else base
        command = m.input(f"XMV{k}", guess, lower=floor, upper=100.0, unit="%")
        positions[name] = m.state(f"v{k}", guess, unit="%")
        m.derivative(positions[name], 3600 / seconds * (command - positions[name]))
    return positions


def _feeds(valve: Mapping[str, pw.Expr], d: Mapping[str, pw.Expr]) -> dict[int, Stream]:
    a_and_c = {"A": d["xA4"], "B": d["xB4"], "C": 1 - d["xA4"] - d["xB4"]}
    return {
        1: drawn(gas_phase({"A": 0.9999, "B": 0.0001}, 45.0), d["avail_A"] * valve["A feed"]),
        2: drawn(gas_phase({"D": 0.9999, "B": 0.0001}, d["T_D"]), 4 * valve["D feed"]),
        3: drawn(gas_phase({"E": 0.9999, "F": 0.0001}, 45.0), 4 * valve["E feed"]),
        4: drawn(gas_phase(a_and_c, d["T_C"]), 15 * d["avail_C"] * valve["A/C feed"] + 1e-10),
    }
