"""What a config asks for: its jobs, and where in a run's folder their files go."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Config = Mapping[str, Any]
Dataset = str | Config  # a standard one's name, or a user's file

RELAXATIONS = ("deeppoly-logits", "deeppoly", "bigm-lp", "cayley-lp")
MIPS = ("bigm-mip", "cayley-mip")
# Unless its section lists others.
METHODS = {
    "relaxed": RELAXATIONS,
    "relaxed_paper": ("deeppoly-logits", "bigm-lp", "cayley-lp"),
    "tightness": RELAXATIONS,
    "exact": MIPS,
    "exact_auto": ("auto",),
    "auto": ("auto",),
    "race": (*RELAXATIONS, *MIPS, "auto"),
    "certified": ("auto",),
}
# These bound one rival class's lead as well as they can. The others ask for a verdict.
MAXIMIZING = ("tightness", "exact", "exact_auto")
# These have no section in the config. They ask another section's questions, with some changes.
BORROWED: dict[str, tuple[str, Config]] = {
    "relaxed_paper": ("relaxed", {"bounds": "paper", "methods": METHODS["relaxed_paper"]}),
    "exact_auto": (
        "exact",
        {"bounds": "tightest", "solver": None, "methods": METHODS["exact_auto"]},
    ),
}
# The one experiment that also takes the networks trained with further seeds.
REPEATED = "relaxed_paper"
# The keys by which a network from a file states its inputs.
FEED_KEYS = "input_range", "mean", "std", "channels_first"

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
    "table6": "certified",
    "audit": "auto",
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
    methods: tuple[str, ...] = ()  # by default the experiment's
    functions: Config | None = None  # FILE:FUNCTION of each method that is the user's
    audit: bool = False
    model: str | None = None  # the file whose runtime must confirm a counterexample

    def __post_init__(self) -> None:
        object.__setattr__(self, "methods", tuple(self.methods or METHODS[self.experiment]))

    @classmethod
    def of(
        cls, config: Config, experiment: str, network: str, epsilon: float, first: int, last: int
    ) -> "Job":
        asked = section(config, experiment)
        limit = asked["time_limit"]
        if isinstance(limit, list):
            limit = limit[asked["epsilons"].index(epsilon)]
        methods, theirs = asked["methods"], config.get("methods", {})
        mip = config.get("mip") if set(MIPS) & set(methods) else None
        functions = {m: theirs[m][function_kind(experiment)] for m in methods if m in theirs}
        settings = limit, asked["solver"], asked["bounds"], mip, methods, functions or None
        audit, model = is_audited(config, experiment), network_entry(config, network).get("file")
        return cls(experiment, network, epsilon, first, last, *settings, audit, model)

    @property
    def images(self) -> range:
        return range(self.first, self.last + 1)

    @property
    def searches(self) -> bool:
        """Whether `auto` runs: by itself, or where a MIP's tolerances leave a verdict open."""
        finishes = self.experiment not in MAXIMIZING and set(MIPS) & set(self.methods)
        return "auto" in self.methods or bool(finishes)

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
    return {"bounds": "tightest", "methods": METHODS[name], **config[name], **changes}


def function_kind(experiment: str) -> str:
    return "maximize" if experiment in MAXIMIZING else "verify"


def is_audited(config: Config, experiment: str) -> bool:
    asked = section(config, experiment)
    return asked.get("audit", False) and "auto" in asked["methods"]


def own_networks(section: Config) -> list[Config]:
    """Those that a section defines in its list. They are not among `all`."""
    return [entry for entry in section["networks"] if isinstance(entry, Mapping)]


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
    for name in dict.fromkeys(map(section_name, config["experiments"])):
        yield from own_networks(config[name])


def network_names(config: Config, *experiments: str) -> list[str]:
    """The networks that any of the experiments uses, in the config's order."""

    def chosen(experiment: str) -> list[str]:
        listed = section(config, experiment)["networks"]
        listed = config["networks"] if listed == "all" else listed
        return [entry if isinstance(entry, str) else entry["name"] for entry in listed]

    def uses(experiment: str, entry: Config) -> bool:
        is_chosen = entry.get("repeats", entry["name"]) in chosen(experiment)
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
    settings = {**_training(config, entry), **entry}
    settings["dataset"] = None if (dataset := dataset_of(config, name)) == "mnist" else dataset
    idle = "name", "repeats", "more_seeds", "min_accuracy", "training"
    return {
        k: value for k, value in sorted(settings.items()) if k not in idle and value is not None
    }


def min_accuracy(config: Config, name: str) -> float:
    settings = _training(config, entry := network_entry(config, name))
    if settings["min_accuracy"] is not None:
        return settings["min_accuracy"]
    is_plain = dataset_of(config, name) == "mnist" and not settings.get("certified_epsilon")
    return 0.97 if is_plain and entry["activation"] not in ("binary", "ternary") else 0


def _training(config: Config, entry: Config) -> Config:
    own = entry.get("training", {})
    is_certified = {**config["training"], **own}.get("certified_epsilon")
    return {
        **config["training"],
        **(config.get("certified_training", {}) if is_certified else {}),
        **own,
    }


def dataset_of(config: Config, network: str) -> Dataset:
    entry = network_entry(config, network)
    return "mnist" if "authors" in entry else entry.get("dataset", config.get("dataset", "mnist"))


def datasets(config: Config) -> dict[str, Dataset]:
    """Those in use, by `dataset_name`."""
    used = (dataset_of(config, name) for name in network_names(config, *config["experiments"]))
    return {dataset_name(dataset): dataset for dataset in used}


def dataset_name(dataset: Dataset) -> str:
    if isinstance(dataset, str):
        return dataset
    return f"file-{hashlib.sha256(json.dumps(dataset, sort_keys=True).encode()).hexdigest()[:8]}"


def data_path(run: Path, dataset: Dataset) -> Path:
    return run / "data" / f"{dataset_name(dataset)}.npz"


def plot_paths(config: Config, run: Path) -> list[Path]:
    def is_possible(name: str) -> bool:
        sources = [source for source in PLOTS[name] if source in config["experiments"]]
        least = 2 if name in ("tightness", "mip") else 1  # these set one method against another
        return any(len(section(config, source)["methods"]) >= least for source in sources)

    return [run / "plots" / f"{name}.png" for name in filter(is_possible, PLOTS)]


def table_names(config: Config) -> list[str]:
    def is_possible(name: str) -> bool:
        match name:
            case "table1_seeds":
                used = network_names(config, *config["experiments"])
                return any("repeats" in network_entry(config, network) for network in used)
            case "table2" | "table3":
                return MIPS[name == "table2"] in section(config, "exact")["methods"]
        return name != "audit" or is_audited(config, "auto")

    return [n for n, source in TABLES.items() if source in config["experiments"] and is_possible(n)]


def table_paths(config: Config, run: Path) -> list[Path]:
    files = [f"{name}.{suffix}" for name in table_names(config) for suffix in ("csv", "md", "tex")]
    return [run / "tables" / file for file in [*files, "comparison.md"]]


def network_path(run: Path, name: str) -> Path:
    return run / "networks" / f"{name}.npz"
