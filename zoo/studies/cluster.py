"""Running cases on a Dask cluster. Results come back over the connection, so workers need no shared disk."""

import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager
from importlib.metadata import version
from typing import Any

from zoo.errors import InputError
from zoo.progress import stage
from zoo.studies.case import Case, run_case
from zoo.studies.workers import DIED, Results

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60
_POLL_SECONDS = 0.1
_RESUME = "Finished cases are kept; the same command resumes."
_LOST = f"the scheduler was lost. {_RESUME}"


@contextmanager
def on_cluster(cases: Sequence[Case], device: str, scheduler: str) -> Iterator[Results]:
    """The block begins once the scheduler has a worker, and gets (case, result) as cases finish."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install this package with its cluster extra.") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler!r}: {error}") from None
    with client:
        # Cases are sent first, as an adaptive cluster starts workers only for work that waits.
        run = _for_version(version("mechzoo"))
        futures = {client.submit(run, pickle.dumps((run_case, case, device)), pure=False): case for case in cases}
        if futures and not _has_worker(client):
            with stage("Waiting for a worker to join the scheduler"):
                _wait_for_worker(client, scheduler)
        with closing(_results(client, futures, scheduler)) as results:
            yield results


def _for_version(own: str) -> Callable[[bytes], dict[str, Any]]:
    """A function that runs a pickled call if its worker has this version of zoo, and else says why it is "unfit".

    The check goes with every case, so it holds for a worker that joins late. Being nested, the function travels by
    value and needs nothing of zoo: a worker that cannot unpickle its task shuts down without a word.
    """

    def zoo_case(call: bytes) -> dict[str, Any]:
        from importlib import metadata

        from distributed import get_worker

        try:
            if (found := metadata.version("mechzoo")) != own:
                return {"unfit": f"{get_worker().address} has version {found} of zoo"}
            function, *arguments = pickle.loads(call)
        except metadata.PackageNotFoundError:
            return {"unfit": f"{get_worker().address} has no installation of zoo"}
        except Exception as error:  # a broken installation can fail in any way
            return {"unfit": f"{get_worker().address} cannot import zoo ({error!r})"}
        return function(*arguments)

    return zoo_case


def _results(client: Any, futures: dict[Any, Case], scheduler: str) -> Results:
    from distributed import KilledWorker, as_completed
    from distributed.scheduler import NoValidWorkerError, NoWorkerError

    finished = as_completed(futures, loop=client.loop)
    while futures:
        if not finished.has_ready():
            _wait_for_worker(client, scheduler)
            time.sleep(_POLL_SECONDS)
            continue
        future = next(finished)
        try:
            result = future.result()
        except KilledWorker:
            result = DIED
        except (NoWorkerError, NoValidWorkerError) as error:  # the scheduler's own patience ended first
            raise _no_worker(scheduler, error.timeout) from None
        except CancelledError:
            raise OSError(_LOST) from None
        if "unfit" in result:
            raise InputError(f"the worker {result['unfit']}. Install version {version('mechzoo')} there. {_RESUME}")
        yield futures.pop(future), result
        future.release()


def _has_worker(client: Any) -> bool:
    try:
        return bool(client.nthreads())
    except Exception:  # which error a client raises depends on how far it has got with closing
        raise OSError(_LOST) from None


def _wait_for_worker(client: Any, scheduler: str) -> None:
    import dask.config
    from dask.utils import parse_timedelta

    patience = parse_timedelta(dask.config.get("distributed.scheduler.no-workers-timeout", None) or _WORKER_SECONDS)
    deadline = time.monotonic() + patience
    while not _has_worker(client):
        if time.monotonic() > deadline:
            raise _no_worker(scheduler, patience)
        time.sleep(_POLL_SECONDS)


def _no_worker(scheduler: str, seconds: float) -> InputError:
    return InputError(
        f"the scheduler at {scheduler} has had no worker for {seconds:g} s. Start one with `dask worker {scheduler}`, "
        f"or wait longer with DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT=2h in the environment. {_RESUME}"
    )
