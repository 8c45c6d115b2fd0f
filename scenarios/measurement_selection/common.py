"""What the cases share: checks against printed digits, tables, and plots of loss and drift."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike, NDArray

import plantwide as pw
from plantwide.scenarios._drawing import legend_below

_MARKERS = (("o", "-"), ("s", "--"), ("x", ":"), ("+", "-."))


def number(item: str, printed: str, recomputed: ArrayLike, cause: str = "") -> pw.Check:
    """The numbers in the text `printed`, each within half of its last digit.

    `cause` is kept only if they differ.
    """
    words = printed.split()
    values = np.squeeze([float(word) for word in words])
    digits = np.squeeze([len(word.partition(".")[2]) for word in words])
    ours = np.reshape(recomputed, values.shape)
    check, excess = pw.Check(item, values, ours, 0.5001 * 10.0**-digits), abs(ours) - abs(values)
    if np.all((excess * 10.0**digits > -0.5) & (excess * 10.0**digits < 1)):
        cause = "print agrees if its last digit was cut off and not rounded"
    return check if check.matches else replace(check, note=cause)


def subset(item: str, printed: str, recomputed: Iterable[str], cause: str = "") -> pw.Check:
    """The names between the commas of `printed`, in any order."""
    given, found = printed.split(","), list(recomputed)
    if set(given) == set(found):
        return pw.Check(item, ", ".join(given), ", ".join(given))
    return pw.Check(item, ", ".join(given), ", ".join(found), note=cause)


def loss(selection: pw.Selection) -> float:
    """The loss of the first structure."""
    return float(selection.subsets["loss"].iloc[0])


def combinations(*rows: Mapping[str, float]) -> pd.DataFrame:
    """H from the weights of each c."""
    return pd.DataFrame(list(rows)).fillna(0.0)


def weights(H: pd.DataFrame, ones: str, others: str) -> NDArray[np.float64]:
    """The columns `others` of H, once it is scaled to the identity in the columns `ones`."""
    return np.asarray(np.linalg.solve(H[ones.split(",")], H[others.split(",")]), dtype=float)


def ratios(H: pd.DataFrame, one: str, others: str) -> NDArray[np.float64]:
    """The weights of `others` in the row that uses `one`, relative to its weight."""
    row = H[H[one] != 0].iloc[0]
    return np.asarray(row[others.split(",")].to_numpy(float) / row[one])


def table(selections: Iterable[pw.Selection], **labels: object) -> pd.DataFrame:
    """The subsets as text, with the columns `labels` in front. Short combinations are spelt out."""

    def spelt(H: pd.DataFrame) -> str:
        rows = (" ".join(f"{w:+.5g} {y}" for y, w in c[c != 0].items()) for _, c in H.iterrows())
        texts = (f"c{i} = {row.removeprefix('+')}" for i, row in enumerate(rows, start=1))
        return "; ".join(texts) if len(H.columns) <= 10 else ""

    rows = pd.concat(s.subsets.assign(c=[spelt(H) for H in s.H]) for s in selections)
    rows = rows.assign(measurements=rows["measurements"].map(", ".join)).drop(columns="rank")
    rows = rows.reset_index(drop=True)
    return pd.DataFrame(labels, index=rows.index).join(rows)


def loss_plot(
    title: str, unit: str, curves: Mapping[str, pd.DataFrame], *, log: bool = False
) -> Figure:
    """Loss against the number of measurements, a curve for each table."""
    figure, (panel,) = pw.panels(1, size=(6.6, 3.4))
    for (name, rows), (marker, dashes) in zip(curves.items(), _MARKERS, strict=False):
        panel.plot(rows["size"], rows["loss"], marker=marker, ls=dashes, ms=4, lw=1.2, label=name)
    panel.set(title=title, xlabel="number of measurements", ylabel=f"average loss [{unit}]")
    panel.set_yscale("log" if log else "linear")
    panel.set_ylim(bottom=None if log else 0)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    if len(curves) > 1:
        panel.legend(frameon=False)
    return figure


def loss_bars(title: str, layers: pd.DataFrame, loops: Sequence[int]) -> Figure:
    """Drift loss against the number of measurements, a panel for each number of loops."""
    figure, axes = pw.panels(len(loops), size=(6.0, 2.3))
    for panel, count in zip(axes, loops, strict=True):
        rows = layers[layers["loops"] == count]
        panel.bar_label(panel.bar(rows["size"].map(str), rows["loss"], 0.55), fmt="%.4g")
        closed = "one loop" if count == 1 else f"{count} loops"
        panel.set(title=f"{title}: {closed} closed", ylabel="drift loss [(mol/mol)²]")
        panel.margins(y=0.15)
    axes[-1].set_xlabel("number of measurements")
    return figure


def drift_profiles(
    optimum: pw.Optimum, states: Sequence[str], layers: Sequence[Sequence[str]]
) -> list[pd.DataFrame]:
    """Each state's change for each disturbance's Wd: with optimal inputs, then under each layer.

    A layer holds single measurements. The column `error` is the effect of its first one's Wn.
    """
    x, y = pw.local_model(optimum, measurements=states), pw.local_model(optimum)

    def profile(inputs: NDArray[np.float64]) -> pd.DataFrame:
        return pd.DataFrame((x.Gyd - x.Gy @ inputs) * x.Wd, list(states), list(x.disturbances))

    profiles = [profile(np.linalg.pinv(x.Gy) @ x.Gyd)]
    for held in map(y.only, layers):
        inverse = np.linalg.inv(held.Gy)
        profiles.append(
            profile(inverse @ held.Gyd).assign(error=-x.Gy @ inverse[:, 0] * held.Wn[0])
        )
    return profiles


def drift_plot(
    name: str, layers: Sequence[Sequence[str]], profiles: Sequence[pd.DataFrame], width: float
) -> tuple[Figure, list[Axes]]:
    """A panel for each of the `profiles` of these `layers`, against its index."""
    figure, axes = pw.panels(4, 2, size=(width, 2.6), share_x=True)
    titles = ["optimal inputs", *(f"{', '.join(names)} constant" for names in layers)]
    for panel, title, profile in zip(axes, titles, profiles, strict=True):
        for cause, drift in profile.items():
            if cause == "error":
                panel.plot(drift, "+", ms=4, label="error of the first measurement")
            else:
                panel.plot(drift, label=f"step in {cause}")
        panel.set_title(title)
    figure.suptitle(f"{name}: drift by the linear model")
    legend_below(figure, axes[-1], columns=4)
    return figure, axes
