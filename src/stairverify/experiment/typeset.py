"""The tables as CSV, as Markdown and LaTeX in the paper's layout, and beside the paper's."""

from pathlib import Path

import pandas as pd
from tabulate import tabulate

from stairverify.experiment import layouts, plan, tables
from stairverify.experiment.results import Results
from stairverify.files import atomic_write

PAPER = Path(__file__).parent / "paper"
TITLES = {
    "table1": "Table 1. Inexact verifiers",
    "table1_paper": "Table 1. Inexact verifiers, as in the paper",
    "table1_seeds": "Table 1 for each training seed",
    "table2": "Table 2. The Cayley embedding as an exact verifier",
    "table3": "Table 3. Big-M as an exact verifier",
    "table4": "Table 4. The complete verifier",
    "table5": "Table 5. The complete verifier on the problems of Tables 2 and 3",
    "lp_pairs": "Both LPs on each instance",
    "mip_pairs": "Both MIPs on each instance",
    "table6": "Table 6. Plain against certified training",
    "audit": "The certificates of Table 4, as the separate checker found them",
}
PAPER_FILES = {
    "table1": "table1.csv",
    "table1_paper": "table1.csv",
    "table2": "tables2_3.csv",
    "table3": "tables2_3.csv",
}
BOUNDS = {"tightest": "our DeepPoly bounds", "paper": "the paper's DeepPoly bounds"}
LEFT_OUT = "The authors' network could not be had, so this run is without it."
OTHER_NETWORKS = (
    "Of the paper's networks only the 4-bit one was published. Networks trained here give other "
    "counts than the paper's: compare the order of the methods."
)
USERS_OWN = (
    "is a user's method. Its proofs and bounds are its own claims: only the inputs that it found "
    "were replayed, and no other result here contradicts it."
)
OTHER_SETTING = (
    "The paper's figures (arXiv 2211.14706) are for 150 images in Table 1 and 10 in Tables 2 and "
    "3. It used Gurobi on other hardware, and does not say which class its MIPs solve."
)


def write_tables(results: Results, folder: Path) -> None:
    built = tables.build(results)
    warning = f"PARTIAL: {len(results.records)} of {results.planned} results. " * results.partial
    recipes = [summary.get("recipe") for summary in results.networks.values()]
    trained = any(recipe and "dataset" not in recipe for recipe in recipes)
    note = f"\n{OTHER_NETWORKS}\n" * trained + f"\n{LEFT_OUT}\n" * ("left_out" in results.config)
    for name, table in built.items():
        title = warning + TITLES[name]
        layout = layouts.LAYOUTS[name](table)
        notes = _remarks(results, name, table) + note
        _write(folder / f"{name}.csv", table.to_csv(index=False, float_format="%.6g"))
        _write(folder / f"{name}.md", f"# {title}\n\n{_markdown(layout)}\n{notes}")
        _write(folder / f"{name}.tex", f"% {title}\n{_latex(layout)}\n")
    heading = f"# {warning}Beside the paper\n\n{OTHER_SETTING}\n{note}"
    _write(folder / "comparison.md", heading + _comparison(results.config, built))


def _remarks(results: Results, name: str, table: pd.DataFrame) -> str:
    remarks = []
    # A run from before there was a choice of bounds keeps its tables to the byte.
    if "bounds" in results.config[plan.section_name(plan.TABLES[name])]:
        experiment = "exact" if name == "table5" else plan.TABLES[name]
        bounds = BOUNDS[plan.section(results.config, experiment)["bounds"]]
        remarks.append(f"The {'MIPs' if name == 'table5' else 'methods'} start from {bounds}.")
    if name == "table5":
        totals = table.groupby("method", sort=False)[["solved", "images"]].sum()
        counts = [
            f"{method} {solved} of {images}" for method, solved, images in totals.itertuples()
        ]
        remarks.append(f"Solved in all: {', '.join(counts)}. No result contradicts another.")
    for method, label in tables.user_labels(results).items():
        if label in set(table.get("method", ())) or f"{label}_upper" in table:
            remarks.append(f"`{method}` {USERS_OWN}")
    for network in table["network"].unique():
        if results.networks[network].get("feed", {}).get("whole"):
            remarks.append(f"{network} takes whole numbers, so its inputs move by whole steps.")
    if len(frozenset.union(*(processors := tables.processors(results, name)))) > 1:
        remarks.append(_mixed_processors(processors))
    return "".join(f"\n{remark}\n" for remark in remarks)


def _mixed_processors(processors: pd.Series) -> str:
    """A run on a cluster, or a restored one, can have times that do not compare."""
    if split := (processors.map(len) > 1).sum():
        return f"On {split} of {len(processors)} instances the methods ran on different processors."
    counts = processors.map(min).value_counts().sort_index()
    shares = " and ".join(f"{count} on {name}" for name, count in counts.items())
    return f"All methods on an instance share a processor, but the instances do not: {shares}."


def _comparison(config: plan.Config, built: dict[str, pd.DataFrame]) -> str:
    sections = {}
    for name, table in built.items():
        if name not in PAPER_FILES or (name == "table1" and "table1_paper" in built):
            continue
        paper = pd.read_csv(PAPER / PAPER_FILES[name], comment="#")
        both = table.merge(paper, on=["bits", "epsilon", "method"], suffixes=("", "_paper"))
        if name == "table1_paper":
            theirs = [entry["name"] for entry in config["networks"] if "authors" in entry]
            if not (same := both[both["network"].isin(theirs)]).empty:
                sections["The authors' network, cell by cell"] = layouts.cell_by_cell(same)
        if not both.empty:
            beside = layouts.beside_table1 if name.startswith("table1") else layouts.beside_mip
            sections[TITLES[name]] = beside(both)
    text = "".join(f"\n## {title}\n\n{_markdown(layout)}\n" for title, layout in sections.items())
    return text or "\nNo setting of this run is in the paper's tables.\n"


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
