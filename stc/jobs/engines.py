"""Where tasks run. Each engine is a context manager that yields `Workers`."""

import logging
import multiprocessing
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any

from stc.errors import InputError
from stc.extras import require

LOOPBACK = "127.0.0.1"
# Dask serves status pages even without a dashboard, by default on port 8787.
NO_DASHBOARD = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS")
CONNECT_SECONDS = 10

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Workers:
    executor: Executor
    count: int
    slots: int  # how many tasks to keep submitted


@contextmanager
def local(useful: int, workers: int | None = None) -> Iterator[Workers]:
    """Processes on this machine, or this process alone where one worker is enough.

    `useful` is how many workers the job can keep busy.
    """
    count = _count(workers, useful)
    if count == 1:
        with ThreadPoolExecutor(1) as thread:
            yield Workers(thread, 1, 1)
        return
    context = multiprocessing.get_context("spawn")  # CUDA and OpenMP do not survive a fork
    lifeline, held = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(count, context, initializer=_start_worker, initargs=(lifeline,))
    with pool, lifeline, held:
        # The pool takes in count + 1 tasks at once. More would be cancelled on Ctrl-C, and Python 3.11
        # prints a traceback for a cancelled task when the workers end.
        yield Workers(pool, count, count + 1)
        pool.shutdown()  # after an error, closing the lifeline ends the workers in mid-task instead


@contextmanager
def dask(useful: int, workers: int | None = None, address: str | None = None) -> Iterator[Workers]:
    """The Dask cluster at `address`, or one that is started on this machine's loopback."""
    import distributed

    if address is not None:
        with _connect(str(address), workers) as connected:
            yield connected
        return
    count = _count(workers, useful)
    with (
        tempfile.TemporaryDirectory() as scratch,
        distributed.LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            host=LOOPBACK,
            dashboard_address=None,
            scheduler_kwargs=NO_DASHBOARD,
            local_directory=scratch,
            memory_limit=0,  # Dask would pause a worker over memory that it cannot free anyway
            silence_logs=logging.CRITICAL,
            preload=["import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"],  # we answer Ctrl-C
        ) as cluster,
        _connect(cluster, count) as connected,
    ):
        yield connected


@contextmanager
def slurm(useful: int, jobs: int, cores: int, interface: str | None, **options: Any) -> Iterator[Workers]:
    """Dask workers in Slurm jobs, one for each core. `options` go to dask-jobqueue's `SLURMCluster`."""
    jobqueue = require("dask_jobqueue", "slurm")
    jobs = min(_positive("jobs", jobs), -(-useful // _positive("cores", cores)))
    if not shutil.which("sbatch"):
        raise InputError("engine=slurm finds no sbatch command. Run it on the cluster, or use engine=local.")
    scheduler = dict(NO_DASHBOARD)
    arguments = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    if interface is None:
        log.warning(
            "Only jobs on this node can connect. Name the cluster's network, as in engine.interface=ib0."
        )
        scheduler["host"] = LOOPBACK
        arguments += ["--host", LOOPBACK]
    try:
        cluster = jobqueue.SLURMCluster(
            cores=cores,
            processes=cores,
            interface=interface,
            scheduler_options=scheduler,
            worker_extra_args=arguments,
            **options,
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(f"engine=slurm cannot start: {error}. Check the engine's options.") from None
    with cluster, _connect(cluster, jobs * cores) as connected:
        # scale() would submit in the background, and a refusal would leave us waiting for ever.
        for _ in range(jobs):
            cluster.worker_spec.update(cluster.new_worker_spec())
        try:
            cluster.sync(lambda: cluster)  # awaiting a cluster starts what its specification lists
        except (RuntimeError, ValueError) as error:
            for job in cluster.workers.values():
                job.status = type(job.status).failed  # or closing the cluster trips over them
            cause = str(error).strip().splitlines()[-1]
            raise InputError(f"Slurm refuses the job: {cause}. Check the engine's options.") from None
        yield connected


@contextmanager
def _connect(cluster: Any, expected: int | None) -> Iterator[Workers]:
    import distributed

    try:
        client = distributed.Client(cluster, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"No Dask scheduler answers at {cluster}. Start one, or leave out engine.address."
        ) from None
    with client:
        present = sum(client.nthreads().values())
        if not present:
            log.info("Waiting for workers to join %s.", client.scheduler.address)
        count = max(present, 1 if expected is None else _positive("workers", expected))
        # Tasks write files, so two equal calls are not one task. Spare slots feed workers that join later.
        yield Workers(client.get_executor(pure=False), count, max(2 * count, 64))


def _count(workers: int | None, useful: int) -> int:
    if workers is None:
        from joblib import cpu_count  # heeds the affinity mask and a container's quota

        workers = cpu_count()
    return min(_positive("workers", workers), useful)


def _positive(name: str, value: Any) -> int:
    if type(value) is not int or value < 1:
        raise InputError(f"engine.{name} is a whole number from 1 up, not {value}.")
    return value


def _start_worker(lifeline: Connection) -> None:
    """Makes a worker end when its parent closes the lifeline or dies, even by kill -9."""

    def watch() -> None:
        lifeline.poll(None)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    threading.Thread(target=watch, daemon=True).start()
