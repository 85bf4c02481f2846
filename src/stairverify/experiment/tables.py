"""The figures of Tables 1 to 4, and of Big-M beside Cayley on each instance."""

import numpy as np
import pandas as pd

from stairverify.experiment import plan
from stairverify.experiment.results import Results

SETTING = ["network", "epsilon"]
INSTANCE = [*SETTING, "image"]
FORMULATIONS = {"bigm": "Big-M", "cayley": "Cayley"}


def frame(results: Results, experiment: str) -> pd.DataFrame:
    """An experiment's records, in the config's order. A missing bound is NaN."""
    rows = pd.DataFrame([r for r in results.records if r["experiment"] == experiment])
    if rows.empty:
        return rows
    numbers = ["epsilon", "time_limit", "upper", "lower", "incumbent"]
    return rows.astype(dict.fromkeys(numbers, float))


def gap_percent(rows: pd.DataFrame) -> pd.Series:
    """`|incumbent - bound| / |incumbent|`, as Gurobi has it; NaN where that is not finite."""
    # Leaving out the instances on which the solver found no point would flatter the mean.
    incumbent = rows["incumbent"].fillna(rows["lower"])
    distance = (rows["upper"] - incumbent).abs()
    gap = (100 * distance / incumbent.abs()).where(distance != 0, 0.0)
    return gap.where(np.isfinite(gap))


def build(results: Results) -> dict[str, pd.DataFrame]:
    """Every table for which there is a record, by name."""
    tables = {}
    for name, experiment in plan.TABLES.items():
        rows = frame(results, experiment)
        if rows.empty:
            continue
        table = _BUILDERS[name](rows)
        bits = [results.networks[network]["paper_bits"] for network in table["network"]]
        table.insert(1, "bits", pd.array(bits, dtype="Int64"))
        if results.partial and "images" in table:
            after_count = table.columns.get_loc("images") + 1
            table.insert(after_count, "images_planned", results.config[experiment]["images"])
        tables[name] = table
    return tables


def _table1(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.assign(verified=rows["status"] == "robust")
    return _summary(rows, counts=["verified", "timed_out"], spreads={"time_{}_s": "seconds"})


def _table2(rows: pd.DataFrame) -> pd.DataFrame:
    extra = {"callback_{}_s": "separation_seconds", "cuts_{}": "cuts"}
    return _mip_table(rows[rows["method"] == "cayley-mip"], extra)


def _table3(rows: pd.DataFrame) -> pd.DataFrame:
    return _mip_table(rows[rows["method"] == "bigm-mip"], {})


def _table4(rows: pd.DataFrame) -> pd.DataFrame:
    statuses = ["robust", "unsafe", "unknown"]
    rows = rows.assign(**{status: rows["status"] == status for status in statuses})
    return _summary(rows, counts=[*statuses, "misclassified"], spreads={"time_{}_s": "seconds"})


def _lp_pairs(rows: pd.DataFrame) -> pd.DataFrame:
    return _pairs(rows, "lp", ["upper", "seconds", "timed_out"])


def _mip_pairs(rows: pd.DataFrame) -> pd.DataFrame:
    columns = ["upper", "lower", "gap_pct", "nodes", "seconds", "timed_out"]
    return _pairs(rows.assign(gap_pct=gap_percent(rows)), "mip", columns)


_BUILDERS = {
    "table1": _table1,
    "table2": _table2,
    "table3": _table3,
    "table4": _table4,
    "lp_pairs": _lp_pairs,
    "mip_pairs": _mip_pairs,
}


def _pairs(rows: pd.DataFrame, kind: str, columns: list[str]) -> pd.DataFrame:
    """One row for each instance, with each column for both formulations."""
    indexed = rows.set_index([*INSTANCE, "target"])
    sides = {name: indexed[indexed["method"] == f"{name}-{kind}"] for name in FORMULATIONS}
    paired = {f"{name}_{c}": side[c] for c in columns for name, side in sides.items()}
    return pd.DataFrame(paired).reset_index()


def _mip_table(rows: pd.DataFrame, extra: dict[str, str]) -> pd.DataFrame:
    gap = gap_percent(rows)
    spreads = {"nodes_{}": "nodes", "gap_{}_pct": "gap", "solver_{}_s": "solver_seconds", **extra}
    rows = rows.assign(gap=gap, without_gap=gap.isna())
    return _summary(rows, counts=["timed_out", "without_gap"], spreads=spreads)


def _summary(rows: pd.DataFrame, counts: list[str], spreads: dict[str, str]) -> pd.DataFrame:
    columns = {"time_limit_s": ("time_limit", "first"), "images": ("image", "size")}
    columns |= {name: (name, "sum") for name in counts}
    for title, source in spreads.items():
        columns |= {title.format("mean"): (source, "mean"), title.format("sd"): (source, "std")}
    return rows.groupby([*SETTING, "method"], sort=False).agg(**columns).reset_index()
