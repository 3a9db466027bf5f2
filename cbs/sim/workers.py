"""Running jobs in this process, on all local cores, or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from multiprocessing.connection import Connection

from cbs.errors import InputError, missing_extra
from cbs.sim.trial import Job, Result, run_trial

Finished = Generator[tuple[Job, Result], None, None]
"""Runs in the order in which they finish. Closing it abandons the rest."""

_PATIENCE_S = 10


def local_cores() -> int:
    """Return the number of cores that this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def run_locally(jobs: Sequence[Job], workers: int) -> Finished:
    """Run the jobs on this machine."""
    if min(workers, len(jobs)) <= 1:
        yield from ((job, run_trial(job)) for job in jobs)
        return
    context = multiprocessing.get_context("spawn")
    watched, lifeline = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(min(workers, len(jobs)), context, _end_with, (watched,))
    # The workers inherit the mask, so Ctrl-C reaches only this process, which then ends them.
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        futures = {pool.submit(run_trial, job): job for job in jobs}
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
        for future in as_completed(futures):
            yield futures.pop(future), future.result()
    except BrokenExecutor:
        raise OSError("a worker was killed; if memory ran out, try fewer --workers") from None
    finally:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
        lifeline.close()
        pool.shutdown()


def _end_with(watched: Connection) -> None:
    """End this worker, even in mid-run, once its parent closes the pipe or dies."""

    def watch() -> None:
        watched.poll(None)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()


def run_on_cluster(jobs: Sequence[Job], scheduler: str) -> Finished:
    """Run the jobs on a Dask cluster whose workers have cbs installed."""
    try:
        import distributed
    except ImportError:
        raise missing_extra("--scheduler", "dask") from None
    try:
        client = distributed.Client(scheduler, timeout=_PATIENCE_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler is {scheduler!r}: {error}; expected the address of a running Dask "
            "scheduler, such as tcp://127.0.0.1:8786"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_PATIENCE_S)
        except TimeoutError:
            raise InputError(f"--scheduler is {scheduler!r}, which has no workers") from None
        try:
            futures = dict(zip(client.map(run_trial, jobs, pure=False), jobs, strict=True))
            for future in distributed.as_completed(futures, loop=client.loop):
                yield futures.pop(future), future.result()
        except Exception as error:  # A cluster relays its failures as exceptions of any type.
            raise OSError(
                f"the cluster at {scheduler} failed: {error!r}; its scheduler and workers need "
                "this version of cbs"
            ) from None
