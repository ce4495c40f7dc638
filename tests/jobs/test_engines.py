"""Real processes, real signals, and Dask on loopback."""

import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import time
from contextlib import nullcontext
from pathlib import Path

import dask
import distributed
import psutil
import pytest
import tifffile
import zarr
from distributed.cli import dask_worker

import stc
from stc.errors import InputError
from stc.jobs import engines
from stc.pipeline.runner import Task

ROOT = Path(__file__).parents[2]
JOB = ["input=in", "classifier=maps", "method=paper", "tile=80", "halo=16", "pixel_size=4"]
ON_LOOPBACK = "--no-dashboard --host 127.0.0.1 --dashboard-address 127.0.0.1:0"
# Every Python process of a test loads this. It stops, and notes, any use of an address but loopback.
GUARD = """import pathlib, sys
def guard(event, arguments):
    if event in ("socket.connect", "socket.bind", "socket.sendto") and isinstance(arguments[1], tuple):
        if arguments[1][0] not in ("127.0.0.1", "::1"):
            pathlib.Path(__file__).with_name("strayed").write_text(f"{event} {arguments[1]}")
            raise OSError("not loopback")
sys.addaudithook(guard)
"""


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Site:
    """A folder with inputs, and the processes that a test starts in it."""

    def __init__(self, path):
        self.path, self.started = path, []
        (path / "bin").mkdir()
        (path / "bin/sitecustomize.py").write_text(GUARD)
        self.environment = os.environ | {
            "PYTHONPATH": os.pathsep.join([str(path / "bin"), str(ROOT)]),
            "PATH": f"{path / 'bin'}{os.pathsep}{os.environ['PATH']}",
            "DASK_TEMPORARY_DIRECTORY": str(path / "dask"),
        }

    def start(self, *arguments, cwd=None):
        with (self.path / f"{len(self.started)}.log").open("w") as log:
            process = psutil.Popen(
                [sys.executable, *map(str, arguments)],
                cwd=cwd or self.path,
                env=self.environment,
                stdout=log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
                # A shell starts background jobs with Ctrl-C ignored, and children inherit that.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )
        self.started.append(process)
        return process

    def infer(self, output, *options):
        return self.start(ROOT / "infer.py", *JOB, f"output={output}", *options)

    def log(self, job):
        return (self.path / f"{self.started.index(job)}.log").read_text()

    def finish(self, job, status=0):
        assert job.wait(120) == status and "Traceback" not in self.log(job), self.log(job)

    def reach(self, job, pattern):
        """Waits until the job makes a new file of this pattern."""
        before = set(self.path.glob(pattern))
        wait_until(lambda: job.poll() is not None or set(self.path.glob(pattern)) - before)
        assert job.poll() is None, self.log(job)


@pytest.fixture(scope="module")
def site(tmp_path_factory, drawn):
    site = Site(tmp_path_factory.mktemp("site"))
    (site.path / "in").mkdir()
    tifffile.imwrite(site.path / "in/a.tif", drawn[2][0])
    tifffile.imwrite(site.path / "in/b.tif", drawn[2], photometric="minisblack")
    zarr.save_array(site.path / "in/c.zarr", drawn[2])
    yield site
    for process in site.started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()


@pytest.fixture(autouse=True)
def only_loopback(site):
    yield
    assert not [path.read_text() for path in site.path.glob("bin/strayed")]


@pytest.fixture(scope="module")
def expected(site, results):
    job = site.start("-X", "importtime", ROOT / "infer.py", *JOB, "output=one", "engine.workers=1")
    site.finish(job)
    imported = {line.rpartition("|")[2].strip() for line in site.log(job).splitlines()}
    assert "torch" in imported and not imported & {"lightning", "wandb", "distributed"}
    return results(site.path / "one")


@pytest.mark.slow
def test_a_job_that_is_killed_again_and_again_ends_as_an_undisturbed_one(site, expected, results):
    written = {}

    def check():
        assert results(site.path / "out").items() <= expected.items()
        for path in site.path.glob("out/labels/*.tif"):
            assert written.setdefault(path, path.stat().st_mtime_ns) == path.stat().st_mtime_ns

    def workers(job):
        return [child for child in job.children() if "spawn_main" in " ".join(child.cmdline())]

    for moment, count, stop, status in [
        (".stc/work/*/*/tiles/*.npz", 2, lambda job: job.kill(), -signal.SIGKILL),
        (".stc/work/*/*/tiles/*.npz", 2, lambda job: os.killpg(job.pid, signal.SIGINT), 130),
        ("*/*.tif", 2, lambda job: workers(job)[0].kill(), 2),
        (".stc/work/*/export-*/*/*/*-0", 1, lambda job: job.kill(), -signal.SIGKILL),
    ]:
        job = site.infer("out", f"engine.workers={count}")
        site.reach(job, f"out/{moment}")
        children = job.children(recursive=True)
        assert len(workers(job)) == (count if count > 1 else 0)
        stop(job)
        site.finish(job, status)
        wait_until(lambda: not any(map(running, children)))  # noqa: B023
        check()
    site.finish(site.infer("out", "engine.workers=1"))
    check()
    assert results(site.path / "out") == expected


@pytest.mark.slow
def test_a_cluster_of_ones_own_survives_a_killed_worker(site, expected, results):
    with distributed.LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=engines.NO_DASHBOARD
    ) as cluster:
        address = cluster.scheduler_address
        options = f"--nthreads 1 --no-nanny {ON_LOOPBACK}"
        command = ["-m", "distributed.cli.dask_worker", address, *options.split()]
        workers = [site.start(*command, cwd=site.path / "bin") for _ in range(2)]
        wait_until(lambda: len(cluster.scheduler.workers) == 2)
        job = site.infer("remote", "engine=dask", f"engine.address={address}")
        site.reach(job, "remote/project/*/fragments-*/0-0.npz")
        workers[0].kill()
        site.finish(job)
    assert results(site.path / "remote") == expected


@pytest.mark.slow
def test_dask_starts_a_cluster_on_loopback(site, expected, results):
    site.finish(site.infer("started", "engine=dask", "engine.workers=2"))
    assert results(site.path / "started") == expected


@pytest.mark.slow
def test_a_killed_linking_goes_on_under_dask_and_ends_as_an_undisturbed_one(site, results):
    link = "input=in/c.zarr", "link=true", "block=2", "format=zarr"
    site.finish(site.infer("linked", *link, "engine.workers=1"))
    job = site.infer("resumed", *link, "engine.workers=1")
    site.reach(job, "resumed/project/*/links-*/0.npz")
    job.kill()
    site.finish(job, -signal.SIGKILL)
    site.finish(site.infer("resumed", *link, "engine=dask", "engine.workers=2"))
    assert results(site.path / "resumed") == results(site.path / "linked")


@pytest.mark.slow
def test_slurm_submits_and_cancels_its_jobs(site, expected, results):
    pytest.importorskip("dask_jobqueue")

    def command(name, script):
        (site.path / "bin" / name).write_text(f"#!/bin/sh\n{script}\n")
        (site.path / "bin" / name).chmod(0o755)

    options = [
        "engine=slurm",
        "engine.jobs=1",
        "engine.cores=1",
        "engine.queue=short",
        "engine.walltime=00:10:00",
    ]
    command("sbatch", "echo 'invalid partition specified' >&2; exit 1")
    site.finish(job := site.infer("slurm", *options), status=2)
    assert "invalid partition" in site.log(job)
    command("sbatch", 'sed "/dask_worker/s/^/exec /" "$1" >job.sh; sh job.sh >job.log 2>&1 & echo $!')
    command("scancel", 'echo "$1" >cancelled; kill "$1"')
    site.finish(site.infer("slurm", *options))
    assert results(site.path / "slurm") == expected
    assert "#SBATCH -p short" in (site.path / "job.sh").read_text() and (site.path / "cancelled").exists()


def test_slurm_workers_start_as_we_mean_them_to(monkeypatch):
    jobqueue = pytest.importorskip("dask_jobqueue")
    monkeypatch.setattr(sys, "executable", "/my venv/python")
    given = {"memory": "4GB", "worker_extra_args": ["--lifetime", "1h"], "scheduler_options": {"port": 7}}
    options = engines._slurm_options(2, None, given)
    scheduler = options.pop("scheduler_options")
    assert options.pop("security") and options.pop(
        "shared_temp_directory"
    )  # the cluster makes the certificates
    with dask.config.set({"jobqueue.slurm.interface": "ib0"}):
        script = jobqueue.slurm.SLURMJob("tcp://127.0.0.1:1", **options).job_script()
    words = shlex.split(script.splitlines()[-1])
    assert words[0] == "/my venv/python" and scheduler == {
        **engines.NO_DASHBOARD,
        "host": "127.0.0.1",
        "port": 7,
    }
    flags = dask_worker.main.make_context("worker", words[3:]).params
    assert (flags["memory_limit"], flags["nthreads"], flags["lifetime"]) == ("0", 1, "1h")
    assert (flags["host"], flags["interface"], flags["dashboard"]) == ("127.0.0.1", None, False)


@pytest.mark.parametrize(
    "options", [{"memory": 16000}, {"memory": "16"}, {"log_directory": "my logs"}, {"wall_time": "1"}]
)
def test_options_that_slurm_would_misread_are_refused(monkeypatch, tmp_path, options):
    pytest.importorskip("dask_jobqueue")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(engines.shutil, "which", str)
    engine = engines.slurm(1, 1, 1, None, **{"memory": "2GB", **options})
    with pytest.raises(InputError, match=next(iter(options))) as refusal, engine:
        pass
    assert "\n" not in str(refusal.value)


@pytest.fixture
def remote(site, tmp_path):
    """Starts a scheduler or a worker, with `package` as its stc. Returns the process and the address."""
    started = []
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]

    def start(role, package=None):
        home = tmp_path / role
        home.mkdir()
        if package:
            (home / "stc.py").write_text(package)
        address = f"tcp://127.0.0.1:{port}"
        options = ["--port", port] if role == "scheduler" else [address, "--no-nanny", "--nthreads", 1]
        started.append(
            site.start("-m", f"distributed.cli.dask_{role}", *options, *ON_LOOPBACK.split(), cwd=home)
        )
        wait_until(lambda: re.search("Scheduler at|Registered to", site.log(started[-1])))
        return started[-1], address

    yield start
    for process in started:
        if process.poll() is None:
            process.kill()
            process.wait()


@pytest.mark.parametrize(
    ("scheduler", "worker"),
    [("raise ImportError", None), (None, "raise ImportError"), (None, "__version__ = '0'")],
)
def test_a_cluster_without_this_package_is_refused(remote, scheduler, worker):
    _, address = remote("scheduler", scheduler)
    if worker:
        remote("worker", worker)
    with pytest.raises(InputError, match=f"not have stc {stc.__version__}"), engines.dask(1, address=address):
        pass


def test_a_lost_scheduler_gets_a_message(site, remote):
    scheduler, address = remote("scheduler")
    job = site.infer("lost", "engine=dask", f"engine.address={address}")
    wait_until(lambda: "Waiting for workers" in site.log(job))
    with distributed.Client(address, set_as_default=False) as client:
        wait_until(lambda: client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
    scheduler.kill()
    site.finish(job, 2)
    assert "Check its scheduler" in site.log(job)


def test_a_task_that_kills_all_its_workers_gets_a_message(remote, monkeypatch, site):
    monkeypatch.setitem(site.environment, "DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")
    _, address = remote("scheduler")
    remote("worker")
    with pytest.raises(ConnectionError, match="died"), engines.dask(1, address=address) as workers:
        workers.executor.submit(os._exit, 1).result()


@pytest.mark.parametrize(("handler", "ends"), [(signal.default_int_handler, False), (signal.SIG_IGN, True)])
def test_ctrl_c_stops_a_lone_worker_in_mid_task(handler, ends):
    ended = []

    def task():
        signal.raise_signal(signal.SIGINT)
        ended.append(True)

    before = signal.signal(signal.SIGINT, handler)
    try:
        with nullcontext() if ends else pytest.raises(KeyboardInterrupt), engines.local(1) as workers:
            workers.run([iter([[Task(task, ())]])])
    finally:
        signal.signal(signal.SIGINT, before)
    assert bool(ended) == ends


def test_a_scheduler_that_is_not_there_gets_a_message(monkeypatch):
    monkeypatch.setattr(engines, "CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(InputError, match="No Dask scheduler"), engines.dask(1, address=address):
            pass


@pytest.mark.parametrize("workers", [0, -1, 1.5, "many"])
def test_the_number_of_workers_is_checked(workers):
    with pytest.raises(InputError, match=r"engine\.workers"), engines.local(4, workers):
        pass
