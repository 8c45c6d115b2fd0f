"""What each further block buys, among the structures of a design."""

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

import plantwide as pw
from plantwide.report.figures.style import label, line_style, panels

_KINDS = {
    (True, True): ("plain blocks", "o", 0),
    (False, True): ("with an estimator", "s", 1),
    (True, False): ("infeasible", "x", 6),
    (False, False): ("infeasible", "x", 6),
}
_WIDE = 30  # the ratio of losses from which the axis is logarithmic


def loss_against_blocks(design: "pw.Design") -> Figure:
    """The loss under noise of each structure that has one, against its number of blocks."""
    summary, (figure, (panel,)) = design.comparison.summary, panels(1, size=(6.4, 4.0))
    table = design.candidates.merge(summary[["structure", "feasible"]]).dropna(subset="loss")
    table["kind"] = [_KINDS[key] for key in zip(table["plain"], table["feasible"], strict=True)]
    for name, marker, colour in dict.fromkeys(_KINDS.values()):
        if len(rows := table[[kind[0] == name for kind in table["kind"]]]):
            panel.plot(
                rows["blocks"], rows["loss"], marker, color=line_style(colour)[0], label=name
            )
    # Names go above and below by turns, as structures of one size may lose alike.
    ranked = table.sort_values(["blocks", "loss"], ascending=[True, False])
    for turn, row in zip(
        ranked.groupby("blocks").cumcount(), ranked.to_dict("records"), strict=True
    ):
        place, offset = (row["blocks"], row["loss"]), (6, -10 if turn % 2 else 3)
        panel.annotate(
            row["structure"], place, xytext=offset, textcoords="offset points", fontsize=8
        )
    sizes = table["loss"].abs()
    if len(table) and sizes.max() > _WIDE * sizes.min() > 0:
        linear = {} if table["loss"].min() > 0 else {"linthresh": sizes.min()}
        panel.set_yscale("symlog" if linear else "log", **linear)
    panel.set(xlabel="blocks", ylabel=label("loss", design.scenario.plant.cost_unit))
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.margins(x=0.2, y=0.12)
    panel.set_xlim(left=max(panel.get_xlim()[0], -0.5))
    if len(table):
        panel.legend()
    return figure
