"""Where tasks run. Each engine is a context manager that yields `Workers`."""

import atexit
import logging
import multiprocessing
import os
import pkgutil
import shlex
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from stc.config import target_of
from stc.errors import InputError
from stc.extras import require
from stc.pipeline.runner import FEEDERS, Engine, ThisThread, Workers
from stc.version import __version__

LOOPBACK = "127.0.0.1"
# Dask serves status pages even without a dashboard, by default on port 8787.
NO_DASHBOARD = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS")
CONNECT_SECONDS = 10
WORKER_DIED = "A worker died. If memory ran out, lower engine.workers or tile."
GO_ON = "Run the same command again to go on from here."


log = logging.getLogger(__name__)


def engine_of(options: Mapping[str, Any]) -> Engine:
    """Returns the engine of a config, which each job calls with the number of workers that it can use."""
    return target_of(options, 1)


@contextmanager
def explained(folder: object) -> Iterator[None]:
    """Turns a dead worker or a full disk into a message."""
    try:
        yield
    except (BrokenExecutor, MemoryError):
        raise InputError(f"{WORKER_DIED}\n{GO_ON}") from None
    except OSError as error:
        cause = f"Cannot write to {error.filename or folder}: {error.strerror}" if error.errno else str(error)
        if isinstance(error, PermissionError):
            cause += ". If another program has it open, close that"
        raise InputError(f"{cause}.\n{GO_ON}") from None


@contextmanager
def local(useful: int, workers: int | None = None) -> Iterator[Workers]:
    """Yields processes on this machine, or this process alone where one worker is enough.

    `useful` is how many workers the job can keep busy.
    """
    count = _count(workers, useful)
    if count == 1:
        yield Workers(ThisThread())
        return
    context = multiprocessing.get_context("spawn")  # CUDA and OpenMP do not survive a fork
    lifeline, held = context.Pipe(duplex=False)
    pool, feeders = (  # a pool starts no process before it gets a task
        ProcessPoolExecutor(size, context, initializer=_start_worker, initargs=(lifeline,))
        for size in (count, FEEDERS)
    )
    with pool, feeders, lifeline, held:
        # The pool takes in count + 1 tasks at once. More would be cancelled on Ctrl-C, and Python 3.11
        # prints a traceback for a cancelled task when the workers end.
        yield Workers(pool, count, count + 1, feeders)
        for each in (pool, feeders):
            each.shutdown()  # after an error, closing the lifeline ends the workers in mid-task instead


@contextmanager
def dask(useful: int, workers: int | None = None, address: str | None = None) -> Iterator[Workers]:
    """Yields the Dask cluster at `address`, or one that is started on this machine's loopback."""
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
            security=True,  # temporary certificates, or any user of this machine could have it run code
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
    """Yields Dask workers in Slurm jobs, one per core. `options` go to dask-jobqueue's `SLURMCluster`."""
    jobqueue = require("dask_jobqueue", "slurm")
    jobs = min(_positive("jobs", jobs), -(-useful // _positive("cores", cores)))
    if not shutil.which("sbatch"):
        raise InputError("engine=slurm finds no sbatch command. Run it on the cluster, or use engine=local.")
    try:
        cluster = jobqueue.SLURMCluster(**_slurm_options(cores, interface, options))
    except (ValueError, RuntimeError) as error:
        cause = str(error).splitlines()[0].partition(". ")[0].rstrip(".")
        raise InputError(f"engine=slurm cannot start: {cause}. Check the engine's options.") from None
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


def _slurm_options(cores: int, interface: str | None, given: dict[str, Any]) -> dict[str, Any]:
    """Returns the arguments of `SLURMCluster`: the user's, laid over ours."""
    if str(given.get("memory")).replace(".", "").isdigit():  # Dask reads bytes where Slurm reads megabytes
        raise ValueError(f"engine.memory={given['memory']} needs a unit, as in 16GB")
    # dask-jobqueue quotes nothing that it writes into the job's script.
    if len(str(given.get("log_directory")).split()) > 1:
        raise ValueError("engine.log_directory must not hold a space")
    scheduler = dict(NO_DASHBOARD)
    # Dask would pause a worker for good over memory that it cannot free. Slurm has its own limit.
    arguments = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0", "--memory-limit", "0"]
    if interface is None:
        log.warning(
            "Only jobs on this node can connect. Name the cluster's network, as in engine.interface=ib0."
        )
        scheduler["host"] = LOOPBACK
        arguments += ["--host", LOOPBACK]
    return {
        "cores": cores,
        "processes": cores,
        # Temporary certificates, or anyone who reaches the scheduler could have it run code. Only their owner
        # can read them, and the workers must see their folder.
        "security": True,
        "shared_temp_directory": str(Path.cwd()),
        "python": shlex.quote(sys.executable),
        "interface": interface or "",  # None would take one from Dask's own config, which clashes with --host
        **given,
        "scheduler_options": scheduler | given.get("scheduler_options", {}),
        "worker_extra_args": [*arguments, *given.get("worker_extra_args", [])],
    }


@contextmanager
def _connect(cluster: Any, expected: int | None) -> Iterator[Workers]:
    import distributed

    try:
        client = distributed.Client(cluster, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"No Dask scheduler answers at {cluster}. Start one, or leave out engine.address."
        ) from None
    # The client logs tracebacks when it loses its scheduler, and our own message says enough.
    with distributed.utils.silence_logging_cmgr(logging.CRITICAL), client:
        _check_package(client)
        present = sum(client.nthreads().values())
        if not present:
            log.info("Waiting for workers to join %s.", client.scheduler.address)
        count = max(present, 1 if expected is None else _positive("workers", expected))
        # Tasks write files, so two equal calls are not one task. Spare slots feed workers that join later.
        try:
            yield Workers(client.get_executor(pure=False), count, max(2 * count, 64))
        except distributed.KilledWorker:
            raise ConnectionError("Each Dask worker that took a task died. See the workers' logs") from None
        except CancelledError:
            raise ConnectionError("The Dask cluster dropped the job's tasks. Check its scheduler") from None


def _check_package(client: Any) -> None:
    """Refuses a cluster that lacks this version of stc anywhere.

    The scheduler unpickles tasks too, and a worker that cannot do so ends without an answer.
    """
    version = pkgutil.resolve_name, "stc:__version__"  # a call that needs no stc to be unpickled
    found = client.run(*version, on_error="return")
    try:
        found[client.scheduler.address] = client.run_on_scheduler(*version)
    except (ImportError, AttributeError) as error:
        found[client.scheduler.address] = error
    for address, answer in found.items():
        if answer != __version__ and not isinstance(answer, OSError):  # a dead worker is Dask's affair
            raise InputError(
                f"{address} does not have stc {__version__} ({answer}). "
                "Install it for the Dask scheduler and all workers."
            )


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

    atexit.register(os._exit, 0)  # a worker's files are closed, and unloading torch would take a second
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    threading.Thread(target=watch, daemon=True).start()
