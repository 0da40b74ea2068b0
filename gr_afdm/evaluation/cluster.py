"""Running trials on dask.distributed: workers of our own on 127.0.0.1, or an existing cluster."""

import logging
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from multiprocessing import resource_tracker
from typing import Any

import dask
import distributed
from dask.system import CPU_COUNT

from gr_afdm.errors import AfdmError, log
from gr_afdm.evaluation.settings import Point
from gr_afdm.evaluation.studies import AnySettings, Trial, study_of
from gr_afdm.system.background import keep_to_one_core
from gr_afdm.system.children import safe_children
from gr_afdm.system.tuning import keep_freed_memory

CONNECT_S = 10
NO_WORKERS_S = 120  # how long to wait for one to come, or come back
QUEUED = 16  # trials per worker thread


@contextmanager
def _interrupt_held() -> Iterator[None]:
    """Hold Ctrl-C back. Workers started meanwhile never see it, and are stopped in good order."""
    resource_tracker.ensure_running()  # starting it later would let the signal through again
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def connected(scheduler: str | None, workers: int | None) -> Iterator[distributed.Client]:
    """Yield a client of the cluster at `scheduler`, or of a local one that lasts as long."""
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    with ExitStack() as stack:
        where: Any = scheduler
        if scheduler is None:
            quiet = {"distributed.worker.profile.enabled": False, "logging.distributed": "critical"}
            stack.enter_context(dask.config.set(quiet))
            stack.enter_context(safe_children())
            with _interrupt_held():
                local = distributed.LocalCluster(
                    n_workers=workers or CPU_COUNT,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    silence_logs=logging.CRITICAL,
                )
                where = stack.enter_context(local)
        try:
            client = stack.enter_context(
                distributed.Client(where, timeout=CONNECT_S, set_as_default=False)
            )
        except (OSError, ValueError) as error:
            raise AfdmError(f"cannot reach a Dask scheduler at {scheduler}: {error}.") from None
        yield client


def _on_a_worker(run_trial: Callable[..., Trial], *arguments: Any) -> Trial:
    keep_freed_memory()
    keep_to_one_core()  # each core has a worker, and the methods are timed alike
    return run_trial(*arguments)


def run_all(
    client: distributed.Client,
    settings: AnySettings,
    sources: dict[str, str],
    waiting: list[tuple[Point, int]],
    take: Callable[[dict[str, Any]], None],
) -> None:
    """Give each trial's result to `take`. The scheduler runs a lost worker's trials again."""
    queue, text, run_trial = iter(waiting), settings.dump(), study_of(settings).run_trial
    running: set[Any] = set()
    staffed_at, warned = time.monotonic(), False
    try:
        while True:
            if threads := sum(client.nthreads().values()):
                staffed_at = time.monotonic()
            elif time.monotonic() - staffed_at > NO_WORKERS_S:
                raise AfdmError("the cluster has no workers. Start some, and run again to resume.")
            elif not warned:
                warned = True
                log.warning("the cluster has no workers. Waiting for one.")
            for point, trial in islice(queue, max(QUEUED * max(threads, 1) - len(running), 0)):
                running.add(
                    client.submit(
                        _on_a_worker, run_trial, text, sources, tuple(point), trial, pure=False
                    )
                )
            if not running:
                return
            time.sleep(0.2)
            done = [future for future in running if future.done()]
            running.difference_update(done)
            for result in client.gather(done):
                take(result)
    except distributed.KilledWorker:
        raise AfdmError("one trial killed several workers. Give them more memory.") from None
    except ModuleNotFoundError as error:
        raise AfdmError(f"a worker lacks {error.name}. Install gr-afdm on every worker.") from None
    except (ConnectionError, distributed.CancelledError, distributed.comm.CommClosedError):
        raise AfdmError("the scheduler was lost. Run again to resume the sweep.") from None
