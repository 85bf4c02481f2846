"""Running tasks in this process or in several, behind a progress bar."""

import argparse
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent import futures
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from stairverify.cli.examiner import Effort, Examiner
from stairverify.errors import StairverifyError
from stairverify.formats.imported import ImportedModel
from stairverify.formats.models import read_model
from stairverify.formats.tracing.builder import InputRange

Task = TypeVar("Task")
Result = TypeVar("Result")


def run_tasks(
    work: Callable[[Examiner, Task], Result],
    tasks: Sequence[Task],
    model: ImportedModel,
    options: argparse.Namespace,
) -> Generator[Result, None, None]:
    """Results in the order in which they finish. Closing the generator ends the workers."""
    from tqdm import tqdm

    effort, workers = Effort.of(options, len(tasks)), min(options.jobs, len(tasks))
    # With `disable=None` the bar shows on a terminal only.
    with tqdm(total=len(tasks), leave=False, disable=True if len(tasks) == 1 else None) as bar:
        if workers == 1:
            results = _here(partial(work, Examiner(model, effort)), tasks)
        else:
            remote = partial(_in_worker, work, options.model, model.input_range, effort)
            results = _in_parallel(remote, tasks, workers)
        try:
            for result in results:
                bar.update()
                yield result
        finally:
            results.close()


def _here(work: Callable[[Task], Result], tasks: Sequence[Task]) -> Generator[Result, None, None]:
    with threadpool_limits(1):
        yield from map(work, tasks)


def _in_parallel(
    work: Callable[[Task], Result], tasks: Sequence[Task], workers: int
) -> Generator[Result, None, None]:
    # Forking would copy the threads of a runtime or a solver in an unusable state.
    context = multiprocessing.get_context("spawn")
    others = set(multiprocessing.active_children())
    with futures.ProcessPoolExecutor(workers, context, _start_worker) as pool:
        try:
            with _interrupts_held():
                pending = [pool.submit(work, task) for task in tasks]
            for finished in futures.as_completed(pending):
                yield finished.result()
        except BrokenProcessPool:
            raise StairverifyError("a worker was killed, perhaps for lack of memory") from None
        finally:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Workers inherit this, so Ctrl-C cannot make one print a traceback while it starts."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C does
    threadpool_limits(1)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _in_worker(
    work: Callable[..., Any], path: str, input_range: InputRange, effort: Effort, task: Any
) -> Any:
    return work(Examiner(_model(path, input_range), effort), task)


@cache
def _model(path: str, input_range: InputRange) -> ImportedModel:
    """Each worker reads the model again, as a runtime cannot be sent to another process."""
    return read_model(path, input_range).checked()
