"""Running cases in local processes or on a Dask cluster. Both yield (case, result) as cases finish."""

import signal
import warnings
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from importlib.metadata import version
from typing import Any

from joblib.externals.loky import ProcessPoolExecutor

from zoo.errors import InputError
from zoo.studies.case import Case, run_case

Results = Generator[tuple[Case, dict[str, Any]], None, None]
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_DIED = {"error": "the worker process died, perhaps for lack of memory"}
_CONNECT_SECONDS = 10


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
            yield from ((one, _DIED) for one in guilty)


def _until_broken(waiting: deque[Case], lost: list[Case], device: str, workers: int) -> Results:
    # Workers leave Ctrl-C to this process, which ends them.
    pool = ProcessPoolExecutor(
        min(workers, len(waiting)), env=_ONE_THREAD, initializer=signal.signal, initargs=(signal.SIGINT, signal.SIG_IGN)
    )
    running: dict[Future, Case] = {}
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


def on_cluster(cases: Sequence[Case], device: str, scheduler: str) -> Results:
    """Results come back over the connection, so workers need the package but no shared disk."""
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise InputError("--scheduler needs Dask: install this package with its cluster extra.") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler!r}: {error}") from None
    with client:
        _require_same_version(client)
        futures = {client.submit(run_case, case, device, pure=False): case for case in cases}
        for future in as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except KilledWorker:
                result = _DIED
            except CancelledError:
                raise OSError("the scheduler was lost. Finished cases are kept; the same command resumes.") from None
            yield futures.pop(future), result
            future.release()


def _require_same_version(client: Any) -> None:
    """A worker that cannot import a case shuts down without a word, and the study would wait for ever."""
    client.wait_for_workers(1)
    own = version("mechzoo")
    for worker, found in client.run(version, "mechzoo", on_error="return").items():
        if found != own:
            has = f"version {found}" if isinstance(found, str) else "no installation"
            raise InputError(f"the worker {worker} has {has} of zoo. Install version {own} there.")
