"""The two columns on JAX arrays whose first axis is the stage and whose last is the run.

`rates(x, u, d)` gives dx/dt, as a list of blocks in the order of the states, and the cost.
"""

import jax.numpy as jnp
import numpy as np

from plantwide.plants import column_a, kaibel


def _column_a(plant):
    p, design = {v.name: v.value for v in plant.parameters}, column_a._DESIGN
    below_feed = (np.arange(1, 42) < 21)[:, None]
    fed = (np.arange(1, 42) == 21)[:, None]

    def rates(states, u, d):
        (x, m), (reflux, boilup), (feed, z, q) = jnp.split(states, 2), u, d
        bottoms, distillate = (
            jnp.maximum(design[name] + p["level_gain"] * (m[i] - p["M0"]), 0)
            for name, i in (("B", 0), ("D", -1))
        )
        boilup = jnp.minimum(boilup, m[0] / column_a._DRAINING)
        reflux = jnp.minimum(reflux, m[-1] / column_a._DRAINING)
        vapour = jnp.where(below_feed[:-1], boilup, jnp.maximum(boilup + (1 - q) * feed, 0))
        trays = design["L"] + (below_feed | fed)[1:-1] + (m[1:-1] - p["M0"]) / p["tau_L"]
        liquid = jnp.concatenate([jnp.maximum(trays, 0), reflux[None]])
        y = p["alpha"] * x[:-1] / (1 + (p["alpha"] - 1) * x[:-1])

        def net(rising):
            return jnp.diff(jnp.concatenate([-bottoms[None], rising, distillate[None]]), axis=0)

        flow = feed * fed - net(vapour - liquid)
        light = jnp.concatenate(
            [(-bottoms * x[0])[None], vapour * y - liquid * x[1:], (distillate * x[-1])[None]]
        )
        gained = feed * z * fed - jnp.diff(light, axis=0)
        cost = ((x[-1] - 0.99) / 0.01) ** 2 + ((x[0] - 0.01) / 0.01) ** 2
        return [(gained - x * flow) / m, flow], cost

    return rates


def _bubble(x, celsius, pressure):
    """The vapour's first three mole fractions, and the residuals."""
    t, x = celsius + kaibel._KELVIN, dict(zip("ABCD", [*x, 1 - sum(x)], strict=True))
    weight = {pair: jnp.exp(a + b / t) for pair, (a, b) in kaibel._WILSON.items()}
    local = {c: x[c] / sum(weight.get(c + k, 1) * x[k] for k in x) for c in x}
    partial = [
        local[c]
        * jnp.exp(
            (1 + np.log(10) * a - np.log(pressure))
            - np.log(10) * b / (t + shift)
            - sum(weight.get(k + c, 1) * local[k] for k in x)
        )
        for c, (a, b, shift) in kaibel._ANTOINE.items()
    ]
    total = sum(partial)
    return jnp.stack(partial[:3], axis=1) / total[:, None], jnp.log(total)


class _Links:
    """Streams between nodes. A node has at most two that enter it, and two that leave it."""

    def __init__(self, streams):
        self.sources, self._targets = (np.array([s[end] for s in streams]) - 1 for end in (0, 1))

    def net(self, carried):
        """What enters each node, less what leaves it. Gathering is quicker than scattering."""
        padded = jnp.concatenate([carried, jnp.zeros_like(carried[:1])])

        def total(ends):
            found = [[*np.flatnonzero(ends == node), len(ends), len(ends)] for node in range(75)]
            return sum(padded[np.array([places[k] for places in found])] for k in (0, 1))

        return total(self._targets) - total(self.sources)


def _flows(streams):
    return np.array([[stream.flow] for stream in streams], dtype=float)


def _mixed(coefficients, flows):
    return sum(c * flow for c, flow in zip(coefficients, flows, strict=True))


def _kaibel(plant):
    p, design = {v.name: v.value for v in plant.parameters}, kaibel._DESIGN
    nodes, products = np.arange(1, 76), {name: i - 1 for name, i in kaibel._PRODUCTS.items()}
    usual = np.array([kaibel._design_outflows().get(i, 0.0) for i in nodes])[:, None]
    fed = (nodes == kaibel._FEED)[:, None]

    def vapour(v, rv, flashed):
        return kaibel._vapour_streams({"V": v, "RV": rv, "F": flashed, "qF": 0.0})

    def liquid(rl):
        flows = {"L": 1.0, "S1": 0.0, "S2": 0.0, "RL": rl}
        return kaibel._liquid_streams(dict.fromkeys(nodes, 1.0), flows)

    # Each stream is linear in a few flows, so trials give its coefficients.
    up, down = _Links(vapour(0, 0, 0)), _Links(liquid(0))
    whole, side, flash = (_flows(vapour(*trial)) for trial in ((1, 0, 0), (1, 1, 0), (0, 0, 1)))
    shares = [whole, side - whole, flash]
    splits = [_flows(liquid(0)), _flows(liquid(1)) - _flows(liquid(0))]

    def rates(states, u, d):
        x, m, celsius = states[:225].reshape(75, 3, -1), states[225:300], states[300:]
        u = dict(zip(("L", "S1", "S2", "RL"), u, strict=True))
        d = dict(zip(kaibel._DISTURBANCES, d, strict=True))
        spilled = jnp.maximum(usual + (m - p["M0"]) / p["tau_L"], 0)
        flows = {"L": jnp.minimum(u["L"], m[products["D"]] / kaibel._DRAINING), "RL": u["RL"]}
        flows |= {name: jnp.minimum(u[name], spilled[products[name]]) for name in ("S1", "S2")}
        for name in ("D", "B"):
            level = m[products[name]] - p["M0"]
            flows[name] = jnp.maximum(design[name] + p["level_gain"] * level, 0)
        boilup = jnp.minimum(d["V"], m[products["B"]] / kaibel._DRAINING)
        y, residuals = _bubble(x[:71].swapaxes(0, 1), celsius, p["P"])

        # What leaves each node. The splitter and the top of the bottom section divide theirs.
        liquid = spilled.at[products["D"]].set(flows["L"]).at[products["B"]].set(0)
        drawn = sum((nodes == i + 1)[:, None] * flows[name] for name, i in products.items())
        liquid -= drawn * np.isin(nodes, (kaibel._S1_TANK, kaibel._S2_TANK))[:, None]
        rising = _mixed(shares, [boilup, d["RV"] * boilup, (1 - d["qF"]) * d["F"]])
        falling = liquid[down.sources] * _mixed(splits, [1.0, flows["RL"]])

        flow, gained = d["F"] * fed - drawn, 0.0
        for links, stream, fractions in ((down, falling, x), (up, rising, y)):
            flow += links.net(stream)
            gained += links.net(stream[:, None] * fractions[links.sources])
        feed = jnp.stack([d[f"z{c}"] for c in "ABC"])[:, None] * (d["F"] * fed)[:, None]
        derivatives = (gained + feed - x * (flow + drawn)[:, None]) / m[:, None]
        purities = [*(x[products[name], i] for i, name in enumerate(("D", "S1", "S2")))]
        purities.append(1 - x[products["B"]].sum(axis=0))
        cost = sum(flows[name] * (1 - pure) for name, pure in zip(products, purities, strict=True))
        return [derivatives.reshape(225, -1), flow, residuals], cost

    return rates


MODELS = {"column-a": _column_a, "kaibel": _kaibel}
