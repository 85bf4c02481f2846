"""The plots of a run. Each method has one colour and one marker in all of them."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, SymmetricalLogLocator

from stairverify.experiment import mnist, plan
from stairverify.experiment.results import Results
from stairverify.experiment.tables import INSTANCE, frame, gap_percent
from stairverify.files import atomic_write

# Okabe and Ito's palette, which colour-blind readers can tell apart.
STYLES: dict[str, dict[str, Any]] = {
    "deeppoly-logits": {"color": "#999999", "marker": "v"},
    "deeppoly": {"color": "#56B4E9", "marker": "^"},
    "bigm-lp": {"color": "#0072B2", "marker": "s"},
    "cayley-lp": {"color": "#D55E00", "marker": "o"},
    "bigm-mip": {"color": "#009E73", "marker": "D"},
    "cayley-mip": {"color": "#CC79A7", "marker": "P"},
    "auto": {"color": "#000000", "marker": "*"},
}
PANELS_IN_A_ROW = 4
COUNTEREXAMPLES = 8


def write_plots(results: Results, run: Path) -> None:
    for path in plan.plot_paths(results.config, run):
        figure = Figure(layout="constrained")
        _PLOTS[path.stem](figure, results)
        _legend(figure)
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as stream:
            figure.savefig(stream, format="png", dpi=130)


def _verified(figure: Figure, results: Results) -> None:
    rows = frame(results, "relaxed")
    images = results.config["relaxed"]["images"]
    for axes, panel in _network_panels(figure, rows, f"Images verified, of {images}"):
        for method, mine in panel.groupby("method", sort=False):
            counts = (mine["status"] == "robust").groupby(mine["epsilon"]).sum()
            axes.plot(counts, label=method, fillstyle="none", **STYLES[method])
        axes.margins(x=0.12)
        axes.set(xticks=counts.index, ylim=(-0.04 * images, 1.04 * images))
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))


def _times(figure: Figure, results: Results) -> None:
    for axes, panel in _network_panels(figure, frame(results, "relaxed"), "Seconds for one image"):
        _boxes(axes, panel, "seconds")
        axes.set_yscale("log")


def _tightness(figure: Figure, results: Results) -> None:
    rows = frame(results, "tightness")
    if late := rows["timed_out"].sum():
        figure.supxlabel(f"{late} of {len(rows)} bounds were cut short by the time limit", size=9)
    bigm = rows[rows["method"] == "bigm-lp"].set_index(INSTANCE)["upper"].rename("bigm")
    rows = rows[rows["method"] != "bigm-lp"].join(bigm, on=INSTANCE)
    rows["excess"] = rows["upper"] - rows["bigm"]
    for axes, panel in _network_panels(figure, rows, "Bound minus Big-M's (lower is tighter)"):
        axes.axhline(0, color=STYLES["bigm-lp"]["color"], linewidth=1, label="bigm-lp")
        _boxes(axes, panel, "excess")
        # DeepPoly on the logits is so far off that it would flatten the others.
        axes.set_yscale("symlog", linthresh=1)
        axes.yaxis.set_major_locator(SymmetricalLogLocator(linthresh=1, base=10, subs=(1, 3)))
        axes.yaxis.set_major_formatter("{x:g}")


def _mip(figure: Figure, results: Results) -> None:
    """Each instance is a point: below the diagonal, Cayley did better than Big-M."""
    rows = frame(results, "exact")
    rows["gap"] = gap_percent(rows)
    figure.set_size_inches(11.5, 3.7)
    measures = {"gap": "Gap (%)", "nodes": "Nodes", "seconds": "Seconds"}
    for axes, (column, title) in zip(figure.subplots(1, 3), measures.items(), strict=True):
        pairs = rows.pivot(index=INSTANCE, columns="method", values=column)
        for number, ((network, epsilon), points) in enumerate(pairs.groupby(level=[0, 1])):
            axes.scatter(
                *(points[method] for method in plan.MIPS),
                marker="osD^v"[number % 5],
                alpha=0.7,
                label=f"{network}, ε = {epsilon:g}",
            )
        if missing := pairs.isna().any(axis=1).sum():
            title += f": {missing} of {len(pairs)} lack one"
        top = 2 * np.nanmax([1, *pairs.max()])
        axes.plot([0, top], [0, top], color="0.7", linewidth=1, zorder=0)
        # Logarithmic above 1 and linear below, since a solved instance's gap is zero.
        axes.set_xscale("symlog", linthresh=1)
        axes.set_yscale("symlog", linthresh=1)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(EngFormatter(sep=""))
        axes.set(title=title, xlabel="bigm-mip", ylabel="cayley-mip")
        axes.set(xlim=(-0.1, top), ylim=(-0.1, top), aspect="equal")


def _decided(figure: Figure, results: Results) -> None:
    panels = {}
    auto, relaxed, race = (frame(results, name) for name in ("auto", "relaxed", "race"))
    if not auto.empty:
        rows = auto
        # The relaxations belong in this panel only if they were asked all of its questions.
        if not relaxed.empty:
            alike = relaxed.merge(auto[INSTANCE])
            if len(alike) == len(auto) * len(plan.RELAXATIONS):
                rows = pd.concat([alike, auto])
        panels["Table 4's instances"] = rows
    if not race.empty:
        panels["Every method"] = race
    figure.set_size_inches(1.8 + 4.6 * len(panels), 3.9)
    grid = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, rows) in zip(grid, panels.items(), strict=True):
        start, end = rows["seconds"].min() / 1.5, rows["seconds"].max() * 1.5
        for method, mine in rows.groupby("method", sort=False):
            seconds = np.sort(mine.loc[mine["status"] != "unknown", "seconds"])
            counts = [*range(len(seconds) + 1), len(seconds)]
            style = {"where": "post", "markevery": [-1], "clip_on": False, **STYLES[method]}
            axes.step([start, *seconds, end], counts, label=method, **style)
        axes.set(title=title, xscale="log", xlabel="Seconds for one instance")
        axes.set(ylabel=f"Instances decided, of {len(mine)}", ylim=(0, 1.03 * len(mine)))
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.grid(color="0.92")


def _counterexamples(figure: Figure, results: Results) -> None:
    found = [record for record in results.records if "counterexample" in record]
    first_of_image: dict[int, dict[str, Any]] = {}
    for record in sorted(found, key=lambda record: record["epsilon"]):
        first_of_image.setdefault(record["image"], record)
    shown = list(first_of_image.values())[:COUNTEREXAMPLES]
    if not shown:
        figure.set_size_inches(6, 0.8)
        figure.text(0.5, 0.5, "No correctly classified image was broken.", ha="center", va="center")
        return
    figure.set_size_inches(0.6 + 1.4 * len(shown), 3.7)
    grid = figure.subplots(2, len(shown), squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    for (top, bottom), record in zip(grid.T, shown, strict=True):
        example, epsilon = record["counterexample"], record["epsilon"]
        for axes, field, colours in (top, "input", "gray_r"), (bottom, "direction", "RdBu_r"):
            axes.imshow(np.reshape(example[field], (mnist.SIDE, -1)), cmap=colours, vmin=-1, vmax=1)
        mistake = f"{record['label']} taken for {example['prediction']}"
        top.set_title(f"{record['network']}, #{record['image']}\n{mistake}", fontsize=9)
        bottom.set_title(f"ε = {epsilon:g}", fontsize=9)
    for axes, label in zip(grid[:, 0], ("Counterexample", "Change, red is up"), strict=True):
        axes.set_ylabel(label, fontsize=9)


_PLOTS: dict[str, Callable[[Figure, Results], None]] = {
    "verified": _verified,
    "times": _times,
    "tightness": _tightness,
    "mip": _mip,
    "decided": _decided,
    "counterexamples": _counterexamples,
}


def _network_panels(
    figure: Figure, rows: pd.DataFrame, quantity: str
) -> Iterator[tuple[Axes, pd.DataFrame]]:
    """One panel for each network, with ε along the bottom and one scale for all."""
    panels = rows.groupby("network", sort=False)
    down = math.ceil(len(panels) / PANELS_IN_A_ROW)
    across = math.ceil(len(panels) / down)
    figure.set_size_inches(2.6 + 2.6 * across, 3.4 * down)
    first = None
    for index, (network, panel) in enumerate(panels):
        axes = figure.add_subplot(down, across, index + 1, sharey=first)
        first = first or axes
        axes.set(title=network, xlabel="ε", ylabel="" if index % across else quantity)
        axes.tick_params(labelleft=index % across == 0, which="both")
        axes.grid(axis="y", color="0.92")
        yield axes, panel


def _boxes(axes: Axes, rows: pd.DataFrame, column: str) -> None:
    """For each ε and method: median, quartiles and extremes."""
    epsilons = sorted(rows["epsilon"].unique())
    methods = rows.groupby("method", sort=False)
    width = 0.8 / len(methods)
    for index, (method, mine) in enumerate(methods):
        colour = STYLES[method]["color"]
        line = {"color": colour}
        axes.boxplot(
            [mine.loc[mine["epsilon"] == epsilon, column].dropna() for epsilon in epsilons],
            positions=np.arange(len(epsilons)) + (index + 0.5) * width - 0.4,
            widths=0.8 * width,
            whis=(0, 100),
            patch_artist=True,
            boxprops={"facecolor": (colour, 0.35), "edgecolor": colour},
            medianprops={"linewidth": 2, **line},
            whiskerprops=line,
            capprops=line,
            label=method,
        )
    axes.set_xticks(range(len(epsilons)), [f"{epsilon:g}" for epsilon in epsilons])


def _legend(figure: Figure) -> None:
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        figure.legend(list(entries.values()), list(entries), loc="outside right center")
