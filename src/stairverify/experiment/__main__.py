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
from stairverify.experiment import authors, job, mnist, networks, plan, results
from stairverify.files import atomic_write

STEPS: dict[str, Callable[..., None]] = {}


def step(function: Callable[..., None]) -> Callable[..., None]:
    STEPS[function.__name__] = function
    return function


@step
def fetch_mnist(folder: str | None, output: Path) -> None:
    mnist.fetch(Path(folder).expanduser() if folder else None, output)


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
def import_network(is_authors: bool, source: Path, data: Path, output: Path) -> None:
    network = authors.read(source) if is_authors else sv.load(source)
    networks.store(network, output, accuracy=networks.accuracy(network, data))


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

    write_tables(results.so_far(authors.without_absent(config, run), run), run / "partial")


@step
def publish(records: Path, folder: Path) -> None:
    from stairverify.experiment import publication

    publication.publish(records.parent, folder)


@step
def restore(folder: Path, run: Path) -> None:
    from stairverify.experiment import publication

    publication.restore(folder, run)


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
