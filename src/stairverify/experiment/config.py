"""Reading and checking the pipeline's configuration."""

import difflib
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jsonschema
import yaml

from stairverify.errors import InputError
from stairverify.experiment import datasets, plan
from stairverify.experiment.plan import Config

TEXT_KEYS = {"run", "name", "networks", "repeats", "file", "authors_file", "methods"}
TEXT_KEYS |= set(map(datasets.folder_key, datasets.SOURCES))
WORDS = {"": None, "~": None, "null": None, "none": None, "true": True, "false": False}
NUMBER = re.compile(r"[-+]?(\d+(_\d+)*\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
# The keys that a kind of network needs, and those that it may have.
ACTIVATION_KEYS = {"dorefa": {"bits"}, "leaky-relu": {"slope"}}
OPTIONAL_KEYS = {
    "authors": {"optional"},
    "file": {"repeats", "dataset", "min_accuracy", *plan.FEED_KEYS},
    "activation": {"convolutions", "dataset", "training"},
    "ternary": {"threshold"},
}


def load(root: Path, changes: Config, config_files: Sequence[Path] = ()) -> dict[str, Any]:
    """`config.yaml` of the workflow at `root`, with the user's changes.

    A config file that names no run gets its own name as one, so it cannot overwrite another.
    """
    base = root / "config.yaml"
    config = _merged(read_yaml(base), changes)
    others = [path for path in config_files if path.resolve() != base.resolve()]
    if others and "run" not in changes:
        config["run"] = re.sub(r"[^A-Za-z0-9_-]+", "-", others[-1].stem).strip("-_")
    config = _typed(config)
    schema = yaml.safe_load((root / "workflow/schemas/config.schema.yaml").read_bytes())
    errors = list(jsonschema.Draft202012Validator(schema).iter_errors(config))
    if errors:
        # A misspelt key also leaves one missing, which is the less helpful half.
        raise InputError(_described(min(errors, key=lambda e: e.validator == "required")))
    # Table 6 brings its own networks and data sets, which another study has not asked for.
    is_another = others or {"networks", "dataset"} & set(changes)
    if is_another and not {"experiments", "certified"} & set(changes):
        config["experiments"] = [name for name in config["experiments"] if name != "certified"]
    if config.get("dataset", "mnist") != "mnist":
        config["networks"] = [entry for entry in config["networks"] if not entry.get("optional")]
    if missing := set(map(plan.section_name, config["experiments"])) - set(config):
        raise InputError(f"the experiment {min(missing)} needs a section of that name")
    # What the user sets for all training also holds for training for proofs.
    for key in config.get("certified_training", {}).keys() & changes.get("training", {}).keys():
        if key not in changes.get("certified_training", {}):
            config["certified_training"][key] = config["training"][key]
    _check_networks(config["networks"])
    for name in plan.METHODS.keys() & config.keys():
        _check_networks(plan.own_networks(config[name]), in_section=True)
    _check_names(config)
    for experiment in config["experiments"]:
        _check_experiment(config, experiment)
    return config


def read_changes(config_files: Sequence[Path], command_line: Config, parsed: Config) -> Config:
    """What Snakemake has `parsed` from `--configfile` and `--config`, read again by our rules.

    Its own reader lets a repeated key replace the first, and takes 010 for eight.
    """
    changes = parsed
    for path in config_files:
        # A pipe cannot be read twice, and only Snakemake can expand a YTE template.
        if not path.is_file() or b"__use_yte__" in path.read_bytes():
            changes = parsed
        else:
            changes = _merged(changes, read_yaml(path))
    return _merged(changes, command_line)


def read_yaml(path: Path) -> dict[str, Any]:
    """A mapping whose scalars are all text. PyYAML decodes UTF-8 and UTF-16 by their marks."""
    try:
        content = yaml.load(_without_json_tabs(path.read_bytes()), _TextLoader)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"{path}, line {line}: {error.problem}") from None
    except yaml.YAMLError:
        raise InputError(f"{path} is not UTF-8 or marked UTF-16 text: save it as UTF-8") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold keys and their values")
    return content


def _without_json_tabs(content: bytes) -> bytes:
    """JSON is YAML, except that it may be indented with tabs."""
    return content.replace(b"\t", b" ") if content.lstrip().startswith(b"{") else content


class _TextLoader(yaml.BaseLoader):
    """Leaves numbers to `_typed`, because YAML 1.1 takes 8e-3 for text and 010 for eight."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = []
        for key, _ in node.value:
            if key.value in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"the key {key.value} is given twice", problem_mark=key.start_mark
                )
            seen.append(key.value)
        mapping = super().construct_mapping(node, deep=True)
        inherited = mapping.pop("<<", [])  # as in `<<: *anchor`
        for parent in inherited if isinstance(inherited, list) else [inherited]:
            if not isinstance(parent, dict):
                raise yaml.MarkedYAMLError(
                    problem="<< must be followed by keys and values", problem_mark=node.start_mark
                )
            mapping = parent | mapping
        return mapping


def _merged(base: Config, changes: Config) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        nested = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        merged[key] = _merged(base[key], value) if nested else value
    return merged


def _typed(value: Any, key: str = "") -> Any:
    """One spelling for each value, whether it came from our reader, Snakemake's or `--config`."""
    if isinstance(value, Mapping):
        return {str(name): _typed(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_typed(item, key) for item in value]
    text = str(value).strip()
    if text.lower() in WORDS:
        return WORDS[text.lower()]
    if key in TEXT_KEYS or not NUMBER.fullmatch(text) or not math.isfinite(number := float(text)):
        return text
    return int(number) if number.is_integer() else number


def _described(error: jsonschema.ValidationError) -> str:
    place = error.json_path.removeprefix("$").removeprefix(".")
    schema: Any = error.schema
    found: Any = error.instance
    if error.validator == "additionalProperties":
        known = list(schema["properties"])
        key = next(key for key in found if key not in known)
        close = difflib.get_close_matches(key, known, n=1)
        hint = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}"
        return f"unknown key {f'{place}.' if place else ''}{key}: {hint}"
    if "description" in schema:
        return f"{place} must be {schema['description']}, not {found!r}"
    return f"{place}: {error.message}" if place else error.message


def _check_names(config: Config) -> None:
    # Without regard to case, as some file systems compare names.
    names = Counter(network["name"].lower() for network in plan.network_entries(config))
    for name, count in names.items():
        if count > 1:
            raise InputError(f"{count} networks are named {name}")
    if taken := set(config.get("methods", {})) & set(plan.METHODS["race"]):
        raise InputError(f"methods.{min(taken)} has the name of a method of ours: choose another")
    originals = [network["name"] for network in config["networks"] if "repeats" not in network]
    for network in config["networks"]:
        if network.get("repeats", network["name"]) not in originals:
            raise InputError(
                f"network {network['name']} repeats {network['repeats']}, "
                "which is not a network, or repeats another"
            )


def _check_networks(networks: Sequence[Config], in_section: bool = False) -> None:
    for network in networks:
        needed = {"activation", "file", "authors"} & set(network)
        if len(needed) != 1:
            raise InputError(
                f"network {network['name']} needs exactly one of activation, file and authors"
            )
        if "activation" in network:
            needed |= {"depth", "width", *ACTIVATION_KEYS.get(network["activation"], ())}
        if missing := needed - set(network):
            raise InputError(f"network {network['name']} needs {' and '.join(sorted(missing))}")
        kinds = [*needed, network.get("activation", "")]
        allowed = {"name"}.union(*(OPTIONAL_KEYS.get(kind, ()) for kind in kinds))
        allowed -= {"optional", "repeats"} if in_section else set()
        if idle := set(network) - needed - allowed:
            raise InputError(f"network {network['name']} has no use for {', '.join(sorted(idle))}")
        low, high = network.get("input_range", (-1, 1))
        if low >= high:
            raise InputError(f"network {network['name']}: input_range must rise")


def _check_experiment(config: Config, experiment: str) -> None:
    section, used = plan.section(config, experiment), plan.network_names(config, experiment)
    _check_methods(config, experiment)
    experiment = plan.section_name(experiment)
    names = [network["name"] for network in config["networks"]]
    if section["networks"] != "all":
        for name in section["networks"]:
            if isinstance(name, str) and name not in names:
                raise InputError(
                    f"{experiment}.networks lists {name}, but the networks are "
                    f"{', '.join(names)}: list some of those, or say all"
                )
    if set(used) <= set(plan.optional_names(config)):
        raise InputError(f"{experiment}.networks needs one that is not optional and repeats none")
    limits, epsilons = section["time_limit"], section["epsilons"]
    if isinstance(limits, list) and len(limits) != len(epsilons):
        raise InputError(
            f"{experiment}.time_limit is {limits} and {experiment}.epsilons is {epsilons}: "
            "give one limit for all, or one for each"
        )


def _check_methods(config: Config, experiment: str) -> None:
    section, theirs = plan.section(config, experiment), config.get("methods", {})
    kind, place = plan.function_kind(experiment), plan.section_name(experiment)
    known = [*plan.METHODS["race"], *theirs]
    for method in section["methods"]:
        if method not in known:
            raise InputError(
                f"{place}.methods lists {method}, but the methods are {', '.join(known)}: "
                "name a function of your own under the key methods"
            )
        if method in theirs and kind not in theirs[method]:
            raise InputError(f"{place}.methods lists {method}, so methods.{method} needs {kind}")
    if "cayley-mip" in section["methods"] and section["solver"] == "highs":
        raise InputError(f"{place}.solver must be scip, gurobi or null: HiGHS has no cut callback")
    if section.get("audit") and place not in ("auto", "certified"):
        raise InputError(f"{place} has no use for audit")
