"""Figures 1 and 2: the selector structure finds the optimum in each region."""

import pandas as pd
from matplotlib.figure import Figure

import plantwide as pw
from plantwide.scenarios._drawing import legend_below

CASES = {
    "figure-1": (1.8275, {"F_B": 3.5, "T_r": 350.0}),
    "figure-2": (1.3, {"F_B": 4.0, "T_r": 352.0}),
}
"""F_A, which is printed, and the starting inputs, which are our choice."""

_TARGET = "limit, setpoint or optimum"
_LIMITS = {"x_G": 0.08, "x_A": 0.12}
_LABELS = {
    "x_G": "x_G [kg/kg]",
    "x_A": "x_A [kg/kg]",
    "F_B": "F_B [kg/s]",
    "T_r": "T_r [K]",
    "c": "c = Nᵀ∇J",
    "cost": r"J [\$/s]",
}


def closed_loop(feed: float, start: dict[str, float]) -> pd.DataFrame:
    """Four hours without noise, from the steady state of the inputs `start`."""
    scenario = pw.load_scenario("williams-otto")
    # The runs start far from the setpoints, and the controllers are to act on that at once.
    blocks = [
        {**block, "bumpless": False} if block["block"] == "pi" else block
        for block in scenario.source["structures"]["gradient-selector"]
    ]
    changed = pw.load_scenario(
        scenario,
        duration="4 h",
        disturbances={"F_A": feed},
        start={"inputs": start},
        structures={"selector": blocks},
    )
    return pw.run(changed, noise=0).trajectory()


def draw(plant: pw.Plant, feed: float, trajectory: pd.DataFrame) -> Figure:
    """The controlled variables, the inputs and the cost against time."""
    optimum = pw.optimize(plant.with_values({"F_A": feed}))
    figure, axes = pw.panels(len(_LABELS), 2, share_x=True)
    targets = {**_LIMITS, **optimum.inputs, "c": 0.0, "cost": optimum.cost}
    for panel, (signal, label) in zip(axes, _LABELS.items(), strict=True):
        panel.plot(trajectory["time"] / 3600, trajectory[signal], label="closed loop")
        panel.axhline(targets[signal], color="black", ls="--", lw=1, label=_TARGET)
        panel.set_ylabel(label)
    for panel in axes[-2:]:
        panel.set(xlabel="time [h]", xlim=(0, 4))
    legend_below(figure, axes[0], columns=2)
    figure.suptitle(f"F_A = {feed} kg/s, active: {' and '.join(optimum.active)}")
    return figure
