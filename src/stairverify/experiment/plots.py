"""The plots of a run. Each method has one colour and one marker in all of them."""

import math
from collections.abc import Callable, Iterator
from itertools import cycle, product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, SymmetricalLogLocator

from stairverify.experiment import plan
from stairverify.experiment.feed import Feed
from stairverify.experiment.results import Results
from stairverify.experiment.tables import INSTANCE, frame, gap_percent, user_labels
from stairverify.files import atomic_write
from stairverify.model.arrays import Array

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
USER_COLOURS, USER_MARKERS = ("#E69F00", "#882255", "#999933", "#332288"), "X<>hp"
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


def _styles(results: Results) -> dict[str, dict[str, Any]]:
    theirs = zip(user_labels(results).values(), cycle(USER_COLOURS), cycle(USER_MARKERS))
    return STYLES | {label: {"color": colour, "marker": mark} for label, colour, mark in theirs}


def _baseline(rows: pd.DataFrame, usual: str) -> str:
    return usual if usual in set(rows["method"]) else rows["method"].iloc[0]


def _verified(figure: Figure, results: Results) -> None:
    rows = frame(results, "relaxed")
    images = results.config["relaxed"]["images"]
    for axes, panel in _network_panels(figure, rows, f"Images verified, of {images}"):
        for method, mine in panel.groupby("method", sort=False):
            counts = (mine["status"] == "robust").groupby(mine["epsilon"]).sum()
            axes.plot(counts, label=method, fillstyle="none", **_styles(results)[method])
        axes.margins(x=0.12)
        axes.set(xticks=counts.index, ylim=(-0.04 * images, 1.04 * images))
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))


def _times(figure: Figure, results: Results) -> None:
    for axes, panel in _network_panels(figure, frame(results, "relaxed"), "Seconds for one image"):
        _boxes(axes, panel, "seconds", results)
        axes.set_yscale("log")


def _tightness(figure: Figure, results: Results) -> None:
    rows = frame(results, "tightness")
    if late := rows["timed_out"].sum():
        figure.supxlabel(f"{late} of {len(rows)} bounds were cut short by the time limit", size=9)
    base = _baseline(rows, "bigm-lp")
    bounds = rows[rows["method"] == base].set_index(INSTANCE)["upper"].rename("base")
    rows = rows[rows["method"] != base].join(bounds, on=INSTANCE)
    rows["excess"] = rows["upper"] - rows["base"]
    quantity = f"Bound minus {'Big-M' if base == 'bigm-lp' else base}'s (lower is tighter)"
    for axes, panel in _network_panels(figure, rows, quantity):
        axes.axhline(0, color=_styles(results)[base]["color"], linewidth=1, label=base)
        _boxes(axes, panel, "excess", results)
        # DeepPoly on the logits is so far off that it would flatten the others.
        axes.set_yscale("symlog", linthresh=1)
        axes.yaxis.set_major_locator(SymmetricalLogLocator(linthresh=1, base=10, subs=(1, 3)))
        axes.yaxis.set_major_formatter("{x:g}")


def _mip(figure: Figure, results: Results) -> None:
    """Each instance is a point: below the diagonal, a method did better than Big-M."""
    rows = frame(results, "exact")
    rows["gap"] = gap_percent(rows)
    base = _baseline(rows, "bigm-mip")
    others = [method for method in rows["method"].unique() if method != base]
    figure.set_size_inches(11.5, 3.7 * len(others))
    measures = {"gap": "Gap (%)", "nodes": "Nodes", "seconds": "Seconds"}
    panels = zip(
        figure.subplots(len(others), 3).flat, product(others, measures.items()), strict=True
    )
    for axes, (other, (column, title)) in panels:
        pairs = rows.pivot(index=INSTANCE, columns="method", values=column)[[base, other]]
        for number, ((network, epsilon), points) in enumerate(pairs.groupby(level=[0, 1])):
            axes.scatter(
                points[base],
                points[other],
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
        axes.set(title=title, xlabel=base, ylabel=other)
        axes.set(xlim=(-0.1, top), ylim=(-0.1, top), aspect="equal")


def _decided(figure: Figure, results: Results) -> None:
    panels = {}
    auto, relaxed, race = (frame(results, name) for name in ("auto", "relaxed", "race"))
    if not auto.empty:
        rows = auto
        # The relaxations belong in this panel only if they were asked all of its questions.
        if not relaxed.empty:
            asked, others = (
                auto[INSTANCE].drop_duplicates(),
                ~relaxed["method"].isin(auto["method"]),
            )
            alike = relaxed[others].merge(asked)
            if len(alike) == len(asked) * alike["method"].nunique() > 0:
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
            style = {
                "where": "post",
                "markevery": [-1],
                "clip_on": False,
                **_styles(results)[method],
            }
            axes.step([start, *seconds, end], counts, label=method, **style)
        axes.set(title=title, xscale="log", xlabel="Seconds for one instance")
        axes.set(ylabel=f"Instances decided, of {len(mine)}", ylim=(0, 1.03 * len(mine)))
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.grid(color="0.92")


def _counterexamples(figure: Figure, results: Results) -> None:
    found = [record for record in results.records if "counterexample" in record]
    first_of_image: dict[tuple[Any, int], dict[str, Any]] = {}
    for record in sorted(found, key=lambda record: record["epsilon"]):
        first_of_image.setdefault((record.get("feed", {}).get("dataset"), record["image"]), record)
    shown = list(first_of_image.values())[:COUNTEREXAMPLES]
    if not shown:
        figure.set_size_inches(6, 0.8)
        figure.text(0.5, 0.5, "No correctly classified image was broken.", ha="center", va="center")
        return
    figure.set_size_inches(0.6 + 1.4 * len(shown), 3.7)
    grid = figure.subplots(2, len(shown), squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    for (top, bottom), record in zip(grid.T, shown, strict=True):
        example, epsilon = record["counterexample"], record["epsilon"]
        feed = Feed(**record.get("feed", {}))
        changed = _picture(feed.shaped(feed.unit_scale(np.array(example["input"]))))
        direction = _picture(feed.shaped(np.array(example["direction"])))
        top.imshow(((changed + 1) / 2).clip(0, 1), cmap="gray_r", vmin=0, vmax=1)
        bottom.imshow(np.atleast_3d(direction).mean(axis=2), cmap="RdBu_r", vmin=-1, vmax=1)
        mistake = f"{record['label']} taken for {example['prediction']}"
        top.set_title(f"{record['network']}, #{record['image']}\n{mistake}", fontsize=9)
        bottom.set_title(f"ε = {epsilon:g}", fontsize=9)
    for axes, label in zip(grid[:, 0], ("Counterexample", "Change, red is up"), strict=True):
        axes.set_ylabel(label, fontsize=9)


def _picture(values: Array) -> Array:
    """In colour, or else in rows."""
    values = np.atleast_2d(values.squeeze())
    is_coloured = values.ndim == 3 and values.shape[-1] == 3
    return values if is_coloured else values.reshape(len(values), -1)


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


def _boxes(axes: Axes, rows: pd.DataFrame, column: str, results: Results) -> None:
    """For each ε and method: median, quartiles and extremes."""
    epsilons = sorted(rows["epsilon"].unique())
    methods = rows.groupby("method", sort=False)
    width = 0.8 / len(methods)
    for index, (method, mine) in enumerate(methods):
        colour = _styles(results)[method]["color"]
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
