"""Running tasks in this process or in several, behind a progress bar."""

import itertools
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent import futures
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

from threadpoolctl import threadpool_limits

from stairverify.errors import StairverifyError
from stairverify.questions.asking import InputVerifier, VerifierOptions
from stairverify.questions.goals import Requirement
from stairverify.questions.space import InputSpace
from stairverify.runs.source import ModelSource
from stairverify.runs.tasks import Key, TaskResult, Work
from stairverify.runs.workload import Workload

Results = Generator[tuple[Key, TaskResult], None, None]

_QUEUED = 4  # tasks for each worker


def run_tasks(
    work: Work, keys: Sequence[Key], workload: Workload, options: VerifierOptions, jobs: int
) -> Results:
    """Results in the order in which they finish. Closing the generator ends the workers."""
    from tqdm import tqdm

    workers = min(jobs, len(keys))
    # With `disable=None` the bar shows on a terminal only.
    with tqdm(total=len(keys), leave=False, disable=True if len(keys) <= 1 else None) as bar:
        if workers <= 1:
            results = _here(work, keys, workload, options)
        else:
            results = _in_parallel(work, keys, workload, options, workers)
        try:
            for result in results:
                bar.update()
                yield result
        finally:
            results.close()


def _here(work: Work, keys: Sequence[Key], workload: Workload, options: VerifierOptions) -> Results:
    verifier = InputVerifier(workload.model, workload.space, workload.requirement, options)
    with threadpool_limits(1):
        for key in keys:
            yield key, work(verifier, workload.sample(key[0]), *key[1:])


def _in_parallel(
    work: Work, keys: Sequence[Key], workload: Workload, options: VerifierOptions, workers: int
) -> Results:
    # Forking would copy the threads of a runtime or a solver in an unusable state.
    context = multiprocessing.get_context("spawn")
    others = set(multiprocessing.active_children())
    make = partial(
        _verifier,
        workload.source,
        workload.model_fingerprint,
        workload.space,
        workload.requirement,
        options,
    )
    waiting = iter(keys)
    pending: dict[futures.Future[TaskResult], Key] = {}
    with futures.ProcessPoolExecutor(workers, context, _start_worker, (make,)) as pool:
        try:
            while True:
                with _interrupts_held():
                    for key in itertools.islice(waiting, _QUEUED * workers - len(pending)):
                        pending[
                            pool.submit(_in_worker, work, workload.sample(key[0]), *key[1:])
                        ] = key
                if not pending:
                    return
                finished = futures.wait(pending, return_when=futures.FIRST_COMPLETED).done
                # A failure comes last, so that it takes no result with it.
                for future in sorted(finished, key=lambda each: each.exception() is not None):
                    yield pending.pop(future), future.result()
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


_worker_verifier: Callable[[], InputVerifier]


def _start_worker(make: Callable[[], InputVerifier]) -> None:
    global _worker_verifier
    _worker_verifier = cache(make)  # made in the first task, whose errors reach the parent
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C does
    threadpool_limits(1)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _in_worker(work: Work, *task: Any) -> TaskResult:
    return work(_worker_verifier(), *task)


def _verifier(
    source: ModelSource,
    fingerprint: str,
    space: InputSpace,
    requirement: Requirement,
    options: VerifierOptions,
) -> InputVerifier:
    """Each worker reads the model again, as a runtime cannot be sent to another process."""
    model = source.checked(source.read())
    if source.fingerprint(model) != fingerprint:
        raise StairverifyError(f"{source.path} changed while the run started")
    return InputVerifier(model, space, requirement, options)
