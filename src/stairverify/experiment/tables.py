"""The figures of Tables 1 to 5, and of Big-M beside Cayley on each instance."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from stairverify.experiment import plan
from stairverify.experiment.results import Results

SETTING = ["network", "epsilon"]
INSTANCE = [*SETTING, "image"]
FORMULATIONS = {"bigm": "Big-M", "cayley": "Cayley"}
SOLVED_GAP = 1e-3


def frame(results: Results, experiment: str) -> pd.DataFrame:
    """An experiment's records, in the config's order. A missing bound is NaN."""
    rows = pd.DataFrame([r for r in results.records if r["experiment"] == experiment])
    if rows.empty:
        return rows
    numbers = ["epsilon", "time_limit", "upper", "lower", "incumbent"]
    rows["method"] = rows["method"].replace(user_labels(results))
    return rows.astype(dict.fromkeys(numbers, float))


def user_labels(results: Results) -> dict[str, str]:
    """A user's method is marked wherever its claims are shown."""
    return {name: f"{name} (user)" for name in results.config.get("methods", {})}


def gap_percent(rows: pd.DataFrame) -> pd.Series:
    """`|incumbent - bound| / |incumbent|`, as Gurobi has it; NaN where that is not finite."""
    # Leaving out the instances on which the solver found no point would flatter the mean.
    incumbent = rows["incumbent"].fillna(rows["lower"])
    distance = (rows["upper"] - incumbent).abs()
    gap = (100 * distance / incumbent.abs()).where(distance != 0, 0.0)
    return gap.where(np.isfinite(gap))


def is_solved(rows: pd.DataFrame) -> pd.Series:
    """Whether the bound came down to the best value, in time and up to the tolerances."""
    distance = (rows["upper"] - rows["incumbent"].fillna(rows["lower"])).abs()
    return ~rows["timed_out"] & (distance <= SOLVED_GAP * (1 + rows["upper"].abs()))


def build(results: Results) -> dict[str, pd.DataFrame]:
    """Every table for which there is a record, by name."""
    tables = {}
    for name in plan.table_names(results.config):
        rows = _rows_of(results, name)
        if rows.empty:
            continue
        table = _BUILDERS[name](rows)
        bits = [results.networks[network]["paper_bits"] for network in table["network"]]
        table.insert(1, "bits", pd.array(bits, dtype="Int64"))
        if name == "table1_seeds":
            recipes = (
                results.networks[network].get("recipe") or {} for network in table["network"]
            )
            table.insert(2, "seed", pd.array([r.get("seed") for r in recipes], dtype="Int64"))
            table.insert(0, "original", table["network"].map(_originals(results)))
        if name == "table6":
            described = pd.DataFrame([_described(results, each) for each in table["network"]])
            table = pd.concat([table.iloc[:, :2], described, table.iloc[:, 2:]], axis=1)
        if results.partial and "images" in table:
            planned = plan.section(results.config, plan.TABLES[name])["images"]
            table.insert(table.columns.get_loc("images") + 1, "images_planned", planned)
        tables[name] = table
    return tables


def processors(results: Results, table: str) -> pd.Series:
    """For each instance behind a table, the processors that its methods ran on."""
    return _rows_of(results, table).groupby(INSTANCE)["processor"].agg(frozenset)


def _described(results: Results, network: str) -> dict[str, Any]:
    summary, dataset = results.networks[network], plan.dataset_of(results.config, network)
    recipe = summary.get("recipe")
    return {
        "dataset": dataset if isinstance(dataset, str) else "own",
        "certified_epsilon": recipe.get("certified_epsilon", 0) if recipe else np.nan,
        "accuracy_pct": 100 * summary["accuracy"],
    }


def _originals(results: Results) -> dict[str, str]:
    """For each network the one that it repeats, or itself."""
    entries = plan.network_entries(results.config)
    return {entry["name"]: entry.get("repeats", entry["name"]) for entry in entries}


def _rows_of(results: Results, table: str) -> pd.DataFrame:
    rows = frame(results, plan.TABLES[table])
    if rows.empty:
        return rows
    originals = _originals(results)
    if table == "table1_paper":
        return rows[rows["network"].map(originals) == rows["network"]]
    if table == "table1_seeds":
        repeated = {original for name, original in originals.items() if name != original}
        return rows[rows["network"].map(originals).isin(repeated)]
    if table == "table5" and not (mips := frame(results, "exact")).empty:
        # The MIPs stand beside `auto`, setting by setting, on the instances that it has answered.
        rows["setting"] = rows.groupby(SETTING, sort=False).ngroup()
        mips = mips[mips["method"] != "auto"]
        both = pd.concat([rows, mips.merge(rows[[*INSTANCE, "setting"]])], ignore_index=True)
        return both.sort_values("setting", kind="stable")
    return rows


def _table1(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.assign(verified=rows["status"] == "robust")
    return _summary(rows, counts=["verified", "timed_out"], spreads={"time_{}_s": "seconds"})


def _table1_seeds(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.assign(verified=rows["status"] == "robust")
    return _summary(rows, counts=["verified", "timed_out"], spreads={})


def _table2(rows: pd.DataFrame) -> pd.DataFrame:
    extra = {"callback_{}_s": "separation_seconds", "cuts_{}": "cuts"}
    return _mip_table(rows[rows["method"] == "cayley-mip"], extra)


def _table3(rows: pd.DataFrame) -> pd.DataFrame:
    return _mip_table(rows[rows["method"] == "bigm-mip"], {})


def _table4(rows: pd.DataFrame, *more: str) -> pd.DataFrame:
    statuses = ["robust", "unsafe", "unknown"]
    rows = rows.assign(**{status: rows["status"] == status for status in statuses})
    return _summary(rows, [*statuses, "misclassified", *more], {"time_{}_s": "seconds"})


def _table6(rows: pd.DataFrame) -> pd.DataFrame:
    return _table4(_with_audits(rows), *["audited"] * int(rows["audit"].any()))


def _audit(rows: pd.DataFrame) -> pd.DataFrame:
    rows = _with_audits(rows[rows["method"] == "auto"])
    rows = rows.assign(robust=rows["status"] == "robust")
    spreads = {"size_{}_mb": "certificate_mb", "audit_{}_s": "audit_seconds"}
    return _summary(rows, counts=["robust", "audited"], spreads=spreads)


def _with_audits(rows: pd.DataFrame) -> pd.DataFrame:
    """Only a certificate that the checker accepted is recorded."""
    audits = rows.reindex(columns=["certificate_mb", "audit_seconds"])
    return rows.assign(**audits, audited=audits["audit_seconds"].notna())


def _table5(rows: pd.DataFrame) -> pd.DataFrame:
    gap = gap_percent(rows)
    rows = rows.assign(solved=is_solved(rows), gap=gap, without_gap=gap.isna())
    spreads = {"gap_{}_pct": "gap", "time_{}_s": "seconds"}
    return _summary(rows, counts=["solved", "timed_out", "without_gap"], spreads=spreads)


def _lp_pairs(rows: pd.DataFrame) -> pd.DataFrame:
    return _pairs(rows, "lp", ["upper", "seconds", "timed_out"])


def _mip_pairs(rows: pd.DataFrame) -> pd.DataFrame:
    columns = ["upper", "lower", "gap_pct", "nodes", "seconds", "timed_out"]
    return _pairs(rows.assign(gap_pct=gap_percent(rows)), "mip", columns)


_BUILDERS: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
    "table1": _table1,
    "table1_paper": _table1,
    "table1_seeds": _table1_seeds,
    "table2": _table2,
    "table3": _table3,
    "table4": _table4,
    "table5": _table5,
    "lp_pairs": _lp_pairs,
    "mip_pairs": _mip_pairs,
    "table6": _table6,
    "audit": _audit,
}


def _pairs(rows: pd.DataFrame, kind: str, columns: list[str]) -> pd.DataFrame:
    """One row for each instance, with each column for each method. DeepPoly is in the plot."""
    indexed = rows.set_index([*INSTANCE, "target"])
    methods, short = rows["method"].unique(), {f"{name}-{kind}": name for name in FORMULATIONS}
    shown = [method for method in methods if method not in plan.RELAXATIONS[:2]] or methods
    sides = {short.get(method, method): indexed[indexed["method"] == method] for method in shown}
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
