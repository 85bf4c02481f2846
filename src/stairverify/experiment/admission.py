"""What a run checks before its first job: the user's data, networks and methods."""

from collections.abc import Sequence
from pathlib import Path

from stairverify.errors import InputError
from stairverify.experiment import datasets, importing, plan, user_methods
from stairverify.experiment.feed import Feed
from stairverify.experiment.plan import Config


def check(config: Config, new_networks: Sequence[str], run: Path) -> None:
    """`new_networks` are those that the run is about to train or import."""
    for job in plan.jobs(config):
        for function in (job.functions or {}).values():
            user_methods.load(function)
    described = {name: _described(each) for name, each in plan.datasets(config).items()}
    for name in plan.network_names(config, *config["experiments"]):
        entry, dataset = plan.network_entry(config, name), plan.dataset_of(config, name)
        feed, count = described[plan.dataset_name(dataset)]
        for experiment in config["experiments"]:
            asked = plan.section(config, experiment)["images"]
            if asked > count and name in plan.network_names(config, experiment):
                raise InputError(
                    f"{plan.section_name(experiment)}.images is {asked}, but the data set of "
                    f"network {name} has {count} test images"
                )
        if "convolutions" in entry:
            _check_convolutions(entry, feed)
        if "file" in entry and name in new_networks:
            importing.imported(entry, _data(config, dataset, run))


def early_copy(data: Path) -> Path:
    """Where a data set waits for its job, so that it is not downloaded twice."""
    return data.with_suffix(".early")


def _data(config: Config, dataset: plan.Dataset, run: Path) -> Path:
    path, is_standard = plan.data_path(run, dataset), isinstance(dataset, str)
    if is_standard and path.exists():
        return path
    path.parent.mkdir(parents=True, exist_ok=True)
    if not (is_standard and early_copy(path).exists()):
        datasets.fetch(dataset, datasets.folder_of(config, dataset), early_copy(path))
    return early_copy(path)


def _described(dataset: plan.Dataset) -> tuple[Feed, int]:
    """With its number of test images."""
    if isinstance(dataset, str):
        return Feed(dataset, datasets.SOURCES[dataset].shape), 10_000
    parts, feed = datasets.own_file(dataset)
    return feed, len(parts["test"][1])


def _check_convolutions(entry: Config, feed: Feed) -> None:
    side = min(datasets.picture_shape(feed)[:2])
    for number, layer in enumerate(entry["convolutions"], start=1):
        if layer["kernel"] > side:
            raise InputError(
                f"network {entry['name']}: convolution {number} has a kernel of {layer['kernel']}, "
                f"but only {side} rows or columns are left of images of the shape {feed.shape}. "
                "Channels must come last"
            )
        side = (side - layer["kernel"]) // layer.get("stride", 1) + 1
