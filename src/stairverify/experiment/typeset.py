"""The tables as CSV, as Markdown and LaTeX in the paper's layout, and beside the paper's."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd
from tabulate import tabulate

from stairverify.experiment import tables
from stairverify.experiment.results import Results
from stairverify.experiment.tables import FORMULATIONS, SETTING
from stairverify.files import atomic_write

PAPER = Path(__file__).parent / "paper"
TITLES = {
    "table1": "Table 1. Inexact verifiers",
    "table2": "Table 2. The Cayley embedding as an exact verifier",
    "table3": "Table 3. Big-M as an exact verifier",
    "table4": "Table 4. The complete verifier",
    "lp_pairs": "Both LPs on each instance",
    "mip_pairs": "Both MIPs on each instance",
}
# The heading and the decimals of each quantity in a table of pairs.
PAIRED = {
    "upper": ("Bound", 3),
    "lower": ("Attained", 3),
    "gap_pct": ("Gap (%)", 2),
    "nodes": ("Nodes", 0),
    "seconds": ("Seconds", 2),
}
PAPER_FILES = {"table1": "table1.csv", "table2": "tables2_3.csv", "table3": "tables2_3.csv"}
OTHER_NETWORKS = (
    "Of the paper's networks only the 4-bit one was published. Networks trained here give other "
    "counts than the paper's: compare the order of the methods."
)
OTHER_SETTING = (
    "The paper's figures (arXiv 2211.14706) are for 150 images in Table 1 and 10 in Tables 2 and "
    "3. It used Gurobi on other hardware, and does not say which class its MIPs solve."
)


def write_tables(results: Results, folder: Path) -> None:
    built = tables.build(results)
    warning = f"PARTIAL: {len(results.records)} of {results.planned} results. " * results.partial
    trained = any(summary.get("recipe") for summary in results.networks.values())
    note = f"\n{OTHER_NETWORKS}\n" * trained
    for name, table in built.items():
        title = warning + TITLES[name]
        layout = _LAYOUTS[name](table)
        _write(folder / f"{name}.csv", table.to_csv(index=False, float_format="%.6g"))
        _write(folder / f"{name}.md", f"# {title}\n\n{_markdown(layout)}\n{note}")
        _write(folder / f"{name}.tex", f"% {title}\n{_latex(layout)}\n")
    heading = f"# {warning}Beside the paper\n\n{OTHER_SETTING}\n{note}"
    _write(folder / "comparison.md", heading + _comparison(built))


def _layout1(table: pd.DataFrame) -> pd.DataFrame:
    columns = {}
    for method, rows in _by_method(table).items():
        late = rows["timed_out"].map(lambda count: f" ({count} timed out)" if count else "")
        columns[f"{method} #verified"] = rows["verified"].astype(str) + late
        columns[f"{method} time (s)"] = _spread(rows, "time_{}_s", 3)
    return _settings(rows).assign(**columns)


def _layout_mip(table: pd.DataFrame) -> pd.DataFrame:
    without = table["without_gap"].map(lambda count: f" ({count} without)" if count else "")
    columns = {
        "Limit (s)": table["time_limit_s"].map(_number),
        "#Nodes": _spread(table, "nodes_{}", 1),
        "Gap (%)": _spread(table, "gap_{}_pct", 2) + without,
        "Timed out": table["timed_out"],
        "Solver time (s)": _spread(table, "solver_{}_s", 2),
    }
    if "callback_mean_s" in table:
        columns["Callbacks (s)"] = _spread(table, "callback_{}_s", 2)
    return _settings(table).assign(**columns)


def _layout4(table: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "Limit (s)": table["time_limit_s"].map(_number),
        **{status.title(): table[status] for status in ("robust", "unsafe", "unknown")},
        "Time (s)": _spread(table, "time_{}_s", 3),
    }
    return _settings(table).assign(**columns)


def _layout_pairs(table: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "Network": table["network"],
        "ε": table["epsilon"].map(_number),
        "Image": table["image"],
        "Class": table["target"],
    }
    for quantity, (title, digits) in PAIRED.items():
        for key, name in FORMULATIONS.items():
            if f"{key}_{quantity}" in table:
                texts = table[f"{key}_{quantity}"].map(f"{{:.{digits}f}}".format, "ignore")
                if quantity == "seconds":
                    texts = texts.mask(table[f"{key}_timed_out"], "timeout")
                columns[f"{title}: {name}"] = texts.fillna("-")
    return pd.DataFrame(columns)


_LAYOUTS: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
    "table1": _layout1,
    "table2": _layout_mip,
    "table3": _layout_mip,
    "table4": _layout4,
    "lp_pairs": _layout_pairs,
    "mip_pairs": _layout_pairs,
}


def _comparison(built: dict[str, pd.DataFrame]) -> str:
    sections = []
    for name, table in built.items():
        if name not in PAPER_FILES:
            continue
        paper = pd.read_csv(PAPER / PAPER_FILES[name], comment="#")
        on = ["bits", "epsilon", "method"]
        both = table.merge(paper, on=on, suffixes=("", "_paper"))
        if not both.empty:
            layout = _beside_table1(both) if name == "table1" else _beside_mip(both)
            sections.append(f"\n## {TITLES[name]}\n\n{_markdown(layout)}\n")
    return "".join(sections) or "\nNo setting of this run is in the paper's tables.\n"


def _beside_table1(both: pd.DataFrame) -> pd.DataFrame:
    here, paper = {}, {}
    for method, rows in _by_method(both).items():
        here[f"Here: {method}"] = rows["verified"]
        paper[f"Paper: {method}"] = rows["verified_paper"]
    return _settings(rows).assign(**here, **paper)


def _beside_mip(both: pd.DataFrame) -> pd.DataFrame:
    ours = _layout_mip(both)
    kept = ["Limit (s)", "#Nodes", "Gap (%)", "Timed out", "Solver time (s)"]
    paper = {
        "Paper: limit (s)": both["time_limit_s_paper"],
        "Paper: #nodes": _spread(both, "nodes_{}_paper", 1),
        "Paper: gap (%)": _spread(both, "gap_{}_pct_paper", 2),
        "Paper: solver time (s)": both["solver_mean_s_paper"],
    }
    return _settings(both).assign(**{f"Here: {c.lower()}": ours[c] for c in kept}, **paper)


def _by_method(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Each method's rows, indexed alike so that they line up as columns."""
    indexed = table.set_index(SETTING, drop=False)
    return {method: rows for method, rows in indexed.groupby("method", sort=False)}  # noqa: C416


def _settings(rows: pd.DataFrame) -> pd.DataFrame:
    images = rows["images"].astype(str)
    if "images_planned" in rows:
        images += " of " + rows["images_planned"].astype(str)
    return pd.DataFrame(
        {"Network": rows["network"], "ε": rows["epsilon"].map(_number), "Images": images}
    )


def _spread(rows: pd.DataFrame, column: str, digits: int) -> pd.Series:
    """Mean ± standard deviation. One image has no deviation."""
    pairs = zip(rows[column.format("mean")], rows[column.format("sd")], strict=True)
    texts = [" ± ".join(f"{v:.{digits}f}" for v in pair if pd.notna(v)) or "-" for pair in pairs]
    return pd.Series(texts, index=rows.index)


def _number(value: float) -> str:
    return "-" if pd.isna(value) else f"{value:g}"


def _markdown(layout: pd.DataFrame) -> str:
    return _tabulated(layout, "pipe")


def _latex(layout: pd.DataFrame) -> str:
    return _tabulated(layout, "latex_booktabs").replace("±", r"$\pm$").replace("ε", r"$\epsilon$")


def _tabulated(layout: pd.DataFrame, style: str) -> str:
    alignment = ["left"] + ["right"] * (layout.shape[1] - 1)
    rows = layout.astype(str).to_numpy().tolist()
    return tabulate(rows, list(layout), style, disable_numparse=True, colalign=alignment)


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as stream:
        stream.write(text.encode())
