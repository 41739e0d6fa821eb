"""Running cases in local processes, which yield (case, result) as cases finish."""

import warnings
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import Any

from joblib.externals.loky import ProcessPoolExecutor

from zoo.lifeline import ONE_THREAD, lifeline
from zoo.studies.case import Case, run_case

Results = Generator[tuple[Case, dict[str, Any]], None, None]
DIED = {"error": "the worker process died, perhaps for lack of memory"}


def in_processes(cases: Sequence[Case], device: str, workers: int) -> Results:
    """A worker that dies takes its pool along. The cases under way then run alone, to find the one at fault."""
    waiting = deque(cases)
    while waiting:
        suspects: list[Case] = []
        with warnings.catch_warnings():
            # The pool replaces a worker whose memory has grown, and loses no case by it.
            warnings.filterwarnings("ignore", "A worker stopped while some jobs")
            yield from _until_broken(waiting, suspects, device, workers)
        for case in suspects:
            guilty: list[Case] = []
            yield from _until_broken(deque([case]), guilty, device, 1)
            yield from ((one, DIED) for one in guilty)


def _until_broken(waiting: deque[Case], lost: list[Case], device: str, workers: int) -> Results:
    running: dict[Future, Case] = {}
    with lifeline() as tied:
        pool = ProcessPoolExecutor(min(workers, len(waiting)), env=ONE_THREAD, **tied)
        try:
            while waiting or running:
                while waiting and len(running) < workers:
                    future = pool.submit(run_case, waiting[0], device)
                    running[future] = waiting.popleft()
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield running[future], future.result()
                    del running[future]
        except BrokenExecutor:
            lost += running.values()
        finally:
            pool.shutdown(kill_workers=bool(running))
