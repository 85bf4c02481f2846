"""What the rules call: `python -m stairverify.experiment STEP ARGUMENT...`.

An argument is a path where the step's signature says so, and JSON otherwise. Steps import the
large libraries themselves, because a verification job must not pay for them.
"""

import inspect
import json
import sys
from collections.abc import Callable
from pathlib import Path

import stairverify as sv
from stairverify.experiment import (
    admission,
    authors,
    datasets,
    importing,
    job,
    networks,
    plan,
    results,
)
from stairverify.experiment.feed import Feed
from stairverify.files import atomic_write

STEPS: dict[str, Callable[..., None]] = {}


def step(function: Callable[..., None]) -> Callable[..., None]:
    STEPS[function.__name__] = function
    return function


@step
def admit(config: plan.Config, new_networks: list[str], run: Path) -> None:
    admission.check(config, new_networks, run)


@step
def fetch_data(dataset: plan.Dataset, folder: str | None, output: Path) -> None:
    if isinstance(dataset, str) and admission.early_copy(output).exists():
        admission.early_copy(output).replace(output)
    else:
        datasets.fetch(dataset, folder, output)
        admission.early_copy(output).unlink(missing_ok=True)


@step
def fetch_authors(file: str | None, output: Path) -> None:
    authors.fetch(Path(file).expanduser() if file else None, output)


@step
def look_for_authors(file: str | None, run: Path) -> None:
    authors.try_to_fetch(Path(file).expanduser() if file else None, run)


@step
def train(recipe: plan.Config, data: Path, output: Path) -> None:
    from stairverify.experiment import training

    training.train(recipe, data, output)


@step
def export(recipe: plan.Config, floor: float, weights: Path, data: Path, output: Path) -> None:
    from stairverify.experiment.export import export

    export(recipe, floor, weights, data, output)


@step
def import_network(entry: plan.Config, source: Path, data: Path, output: Path) -> None:
    network, feed = (
        importing.imported(entry, data) if "file" in entry else (authors.read(source), Feed())
    )
    networks.store(network, feed, output, accuracy=networks.accuracy(network, feed, data))


@step
def verify(settings: plan.Config, network: Path, data: Path, output: Path) -> None:
    job.run(plan.Job(**settings), network, data, output)


@step
def collect(config: plan.Config, output: Path) -> None:
    results.collect(authors.without_absent(config, output.parent), output.parent, output)


@step
def tables(records: Path, run: Path) -> None:
    from stairverify.experiment.typeset import write_tables

    write_tables(results.read(records), run / "tables")


@step
def plots(records: Path, run: Path) -> None:
    from stairverify.experiment.plots import write_plots

    write_plots(results.read(records), run)


@step
def partial(config: plan.Config, run: Path) -> None:
    from stairverify.experiment.typeset import write_tables

    if not (so_far := results.so_far(authors.without_absent(config, run), run)).records:
        raise sv.InputError(f"{run} has no finished instance yet")
    write_tables(so_far, run / "partial")


@step
def snapshot(config: plan.Config, run: Path, folder: Path) -> None:
    from stairverify.experiment import publication

    publication.snapshot(results.so_far(authors.without_absent(config, run), run), run, folder)


@step
def publish(records: Path, folder: Path) -> None:
    from stairverify.experiment import publication

    publication.publish(records.parent, folder)


@step
def restore(config: plan.Config, folder: Path, run: Path) -> None:
    from stairverify.experiment import publication

    publication.restore(config, folder, run)


@step
def regenerate(records: Path, folder: Path) -> None:
    tables(records, folder)
    plots(records, folder)


@step
def compare(records: Path, published: Path, output: Path) -> None:
    from stairverify.experiment import publication

    summary = publication.compare(results.read(records), results.read(published))
    with atomic_write(output) as stream:
        stream.write(summary.encode())


def main(name: str, *arguments: str) -> int:
    parameters = inspect.signature(STEPS[name]).parameters.values()
    values = [
        Path(text) if parameter.annotation is Path else json.loads(text)
        for parameter, text in zip(parameters, arguments, strict=True)
    ]
    try:
        STEPS[name](*values)
    except (sv.StairverifyError, OSError, MemoryError) as error:
        print(f"error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
