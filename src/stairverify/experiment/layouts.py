"""Each table's figures as text, in the columns that people read."""

from collections.abc import Callable

import pandas as pd

from stairverify.experiment.tables import FORMULATIONS, SETTING

PAPER_COLUMNS = {
    "deeppoly-logits": "DeepPoly",
    "bigm-lp": "Big-M Formulation",
    "cayley-lp": "Cayley Embedding",
}
# The heading and the decimals of each quantity in a table of pairs.
PAIRED = {
    "upper": ("Bound", 3),
    "lower": ("Attained", 3),
    "gap_pct": ("Gap (%)", 2),
    "nodes": ("Nodes", 0),
    "seconds": ("Seconds", 2),
}


def _layout1(table: pd.DataFrame) -> pd.DataFrame:
    columns = {}
    for method, rows in _by_method(table).items():
        late = rows["timed_out"].map(lambda count: f" ({count} timed out)" if count else "")
        columns[f"{method} #verified"] = rows["verified"].astype(str) + late
        columns[f"{method} time (s)"] = _spread(rows, "time_{}_s", 3)
    return _settings(rows).assign(**columns)


def _layout1_paper(table: pd.DataFrame) -> pd.DataFrame:
    return _layout1(table.assign(method=table["method"].map(PAPER_COLUMNS)))


def _layout1_seeds(table: pd.DataFrame) -> pd.DataFrame:
    """One row for each network of the config and ε, with one count for each seed in a cell."""
    methods = _by_method(table)
    rows = methods["bigm-lp"]
    cells = {
        "Images": _settings(rows)["Images"],
        "Seeds": rows["seed"].astype("string").fillna("-"),
    }
    cells |= {title: methods[method]["verified"] for method, title in PAPER_COLUMNS.items()}
    cells["Cayley less Big-M"] = methods["cayley-lp"]["verified"] - rows["verified"]
    keys = [rows["original"].rename("Network"), rows["epsilon"].map(_number).rename("ε")]
    return pd.DataFrame(cells).astype(str).groupby(keys, sort=False).agg(", ".join).reset_index()


def _layout_mip(table: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "Limit (s)": table["time_limit_s"].map(_number),
        "#Nodes": _spread(table, "nodes_{}", 1),
        "Gap (%)": _gap(table),
        "Timed out": table["timed_out"],
        "Solver time (s)": _spread(table, "solver_{}_s", 2),
    }
    if "callback_mean_s" in table:
        columns["Callbacks (s)"] = _spread(table, "callback_{}_s", 2)
    return _settings(table).assign(**columns)


def _layout4(table: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "Limit (s)": table["time_limit_s"].map(_number),
        **({"Method": table["method"]} if (table["method"] != "auto").any() else {}),
        **{status.title(): table[status] for status in ("robust", "unsafe", "unknown")},
        "Time (s)": _spread(table, "time_{}_s", 3),
    }
    return _settings(table).assign(**columns)


def _layout5(table: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "Limit (s)": table["time_limit_s"].map(_number),
        "Method": table["method"],
        "Solved": table["solved"],
        "Gap (%)": _gap(table),
        "Time (s)": _spread(table, "time_{}_s", 2),
    }
    return _settings(table).assign(**columns)


def _layout6(table: pd.DataFrame) -> pd.DataFrame:
    layout = _layout4(table)
    training = table["certified_epsilon"].map(
        lambda e: f"for ε = {e:g}" if e else "plain", "ignore"
    )
    layout.insert(1, "Data", table["dataset"])
    layout.insert(2, "Training", training.fillna("-"))
    layout.insert(3, "Accuracy (%)", table["accuracy_pct"].map("{:.2f}".format))
    return layout.assign(Audited=table["audited"]) if "audited" in table else layout


def _layout_audit(table: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "Robust": table["robust"],
        "Accepted": table["audited"],
        "Without a certificate": table["robust"] - table["audited"],
        "Size (MB)": _spread(table, "size_{}_mb", 2),
        "Check (s)": _spread(table, "audit_{}_s", 2),
    }
    return _settings(table).assign(**columns)


def _layout_pairs(table: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "Network": table["network"],
        "ε": table["epsilon"].map(_number),
        "Image": table["image"],
        "Class": table["target"],
    }
    keys = [column.removesuffix("_upper") for column in table if column.endswith("_upper")]
    for quantity, (title, digits) in PAIRED.items():
        for key in keys:
            if f"{key}_{quantity}" in table:
                texts = table[f"{key}_{quantity}"].map(f"{{:.{digits}f}}".format, "ignore")
                if quantity == "seconds":
                    texts = texts.mask(table[f"{key}_timed_out"], "timeout")
                columns[f"{title}: {FORMULATIONS.get(key, key)}"] = texts.fillna("-")
    return pd.DataFrame(columns)


LAYOUTS: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
    "table1": _layout1,
    "table1_paper": _layout1_paper,
    "table1_seeds": _layout1_seeds,
    "table2": _layout_mip,
    "table3": _layout_mip,
    "table4": _layout4,
    "table5": _layout5,
    "lp_pairs": _layout_pairs,
    "mip_pairs": _layout_pairs,
    "table6": _layout6,
    "audit": _layout_audit,
}


def beside_table1(both: pd.DataFrame) -> pd.DataFrame:
    here, paper = {}, {}
    for method, rows in _by_method(both).items():
        here[f"Here: {method}"] = rows["verified"]
        paper[f"Paper: {method}"] = rows["verified_paper"]
    return _settings(rows).assign(**here, **paper)


def cell_by_cell(both: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "Column": both["method"].map(PAPER_COLUMNS),
        "Here": both["verified"],
        "Paper, of 150": both["verified_paper"],
    }
    if (both["images"] == 150).all():
        columns["Difference"] = both["verified"] - both["verified_paper"]
    return _settings(both).assign(**columns)


def beside_mip(both: pd.DataFrame) -> pd.DataFrame:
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


def _gap(table: pd.DataFrame) -> pd.Series:
    without = table["without_gap"].map(lambda count: f" ({count} without)" if count else "")
    return _spread(table, "gap_{}_pct", 2) + without


def _spread(rows: pd.DataFrame, column: str, digits: int) -> pd.Series:
    """Mean ± standard deviation. One image has no deviation."""
    pairs = zip(rows[column.format("mean")], rows[column.format("sd")], strict=True)
    texts = [" ± ".join(f"{v:.{digits}f}" for v in pair if pd.notna(v)) or "-" for pair in pairs]
    return pd.Series(texts, index=rows.index)


def _number(value: float) -> str:
    return "-" if pd.isna(value) else f"{value:g}"
