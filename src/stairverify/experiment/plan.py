"""What a config asks for: its jobs, and where in a run's folder their files go."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Config = Mapping[str, Any]

RELAXATIONS = ("deeppoly-logits", "deeppoly", "bigm-lp", "cayley-lp")
MIPS = ("bigm-mip", "cayley-mip")
METHODS = {
    "relaxed": RELAXATIONS,
    "relaxed_paper": ("deeppoly-logits", "bigm-lp", "cayley-lp"),
    "tightness": RELAXATIONS,
    "exact": MIPS,
    "exact_auto": ("auto",),
    "auto": ("auto",),
    "race": (*RELAXATIONS, *MIPS, "auto"),
}
# These have no section in the config. They ask another section's questions, with some changes.
BORROWED: dict[str, tuple[str, Config]] = {
    "relaxed_paper": ("relaxed", {"bounds": "paper"}),
    "exact_auto": ("exact", {"bounds": "tightest", "solver": None}),
}
# The one experiment that also takes the networks trained with further seeds.
REPEATED = "relaxed_paper"

TABLES = {
    "table1": "relaxed",
    "table1_paper": "relaxed_paper",
    "table1_seeds": "relaxed_paper",
    "table2": "exact",
    "table3": "exact",
    "table4": "auto",
    "table5": "exact_auto",
    "lp_pairs": "tightness",
    "mip_pairs": "exact",
}
PLOTS = {
    "verified": ("relaxed",),
    "times": ("relaxed",),
    "tightness": ("tightness",),
    "mip": ("exact",),
    "decided": ("auto", "race"),
    "counterexamples": ("auto",),
}


@dataclass(frozen=True)
class Job:
    """An experiment's methods on one network, one ε and the test images `first` to `last`."""

    experiment: str
    network: str
    epsilon: float
    first: int
    last: int
    time_limit: float | None
    solver: str | None
    bounds: str = "tightest"
    mip: Config | None = None  # that section of the config, if a method is a MIP

    @classmethod
    def of(
        cls, config: Config, experiment: str, network: str, epsilon: float, first: int, last: int
    ) -> "Job":
        asked = section(config, experiment)
        limit = asked["time_limit"]
        if isinstance(limit, list):
            limit = limit[asked["epsilons"].index(epsilon)]
        mip = config.get("mip") if set(MIPS) & set(METHODS[experiment]) else None
        settings = limit, asked["solver"], asked["bounds"], mip
        return cls(experiment, network, epsilon, first, last, *settings)

    @property
    def images(self) -> range:
        return range(self.first, self.last + 1)

    @property
    def methods(self) -> tuple[str, ...]:
        return METHODS[self.experiment]

    @property
    def is_relaxed(self) -> bool:
        return set(self.methods) <= set(RELAXATIONS)

    def path(self, run: Path) -> Path:
        folder = run / "records" / self.experiment / self.network / str(self.epsilon)
        return folder / f"{self.first}-{self.last}.jsonl"


def jobs(config: Config) -> Iterator[Job]:
    for experiment in config["experiments"]:
        asked = section(config, experiment)
        count, step = asked["images"], asked["images_per_job"]
        for network in network_names(config, experiment):
            for epsilon in asked["epsilons"]:
                for first in range(0, count, step):
                    last = min(first + step, count) - 1
                    yield Job.of(config, experiment, network, epsilon, first, last)


def section_name(experiment: str) -> str:
    return BORROWED[experiment][0] if experiment in BORROWED else experiment


def section(config: Config, experiment: str) -> Config:
    name, changes = BORROWED.get(experiment, (experiment, {}))
    return {"bounds": "tightest", **config[name], **changes}


def network_entries(config: Config) -> Iterator[Config]:
    """The config's networks. A trained one is followed by one that `repeats` it for each seed."""
    training = config["training"]
    seeds = training.get("more_seeds", []) if REPEATED in config["experiments"] else []
    for entry in config["networks"]:
        yield entry
        for seed in seeds:
            if "activation" in entry and seed != training["seed"]:
                name = entry["name"]
                yield {**entry, "name": f"{name}-seed{seed}", "repeats": name, "seed": seed}


def network_names(config: Config, *experiments: str) -> list[str]:
    """The networks that any of the experiments uses, in the config's order."""

    def uses(experiment: str, entry: Config) -> bool:
        chosen = section(config, experiment)["networks"]
        is_chosen = chosen == "all" or entry.get("repeats", entry["name"]) in chosen
        return is_chosen and (experiment == REPEATED or "repeats" not in entry)

    entries = network_entries(config)
    return [entry["name"] for entry in entries if any(uses(e, entry) for e in experiments)]


def optional_names(config: Config) -> list[str]:
    """The networks in use without which the run may go on."""
    names = network_names(config, *config["experiments"])
    return [name for name in names if network_entry(config, name).get("optional")]


def network_entry(config: Config, name: str) -> Config:
    return next(entry for entry in network_entries(config) if entry["name"] == name)


def recipe(config: Config, name: str) -> dict[str, Any] | None:
    """All that decides a network's trained weights; None if it is not trained here."""
    entry = network_entry(config, name)
    if "activation" not in entry:
        return None
    settings, idle = (
        {**config["training"], **entry},
        ("name", "repeats", "more_seeds", "min_accuracy"),
    )
    return {key: settings[key] for key in sorted(settings) if key not in idle}


def plot_paths(config: Config, run: Path) -> list[Path]:
    names = [name for name, sources in PLOTS.items() if set(sources) & set(config["experiments"])]
    return [run / "plots" / f"{name}.png" for name in names]


def table_names(config: Config) -> list[str]:
    names = [name for name, source in TABLES.items() if source in config["experiments"]]
    used = network_names(config, *config["experiments"])
    has_seeds = any("repeats" in network_entry(config, name) for name in used)
    return [name for name in names if has_seeds or name != "table1_seeds"]


def table_paths(config: Config, run: Path) -> list[Path]:
    files = [f"{name}.{suffix}" for name in table_names(config) for suffix in ("csv", "md", "tex")]
    return [run / "tables" / file for file in [*files, "comparison.md"]]


def network_path(run: Path, name: str) -> Path:
    return run / "networks" / f"{name}.npz"
