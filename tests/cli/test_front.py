import json
import logging
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf

from stc.cli import configs, front, overrides
from stc.cli.launch import JOB_VARIABLE, launch
from stc.errors import InputError

CONFIGS = {
    "app.yaml": "defaults: [_self_, {data: auto}, {experiment: null}]\ninput: null\nsections: null\n"
    "output: out/${now:%f}\nseed: 0\ninvert: false\ntitle: none\n",
    "data/auto.yaml": "_target_: collections.UserDict\nroot: null\n",
    "data/folder.yaml": "_target_: collections.UserDict\nimages: null\nchannel: null\n",
    "experiment/quick.yaml": "# @package _global_\nsteps: 3\n",
}


@pytest.fixture
def app(tmp_path, monkeypatch, capsys):
    """Runs the front end on a few configs. Returns the status, the jobs' configs and the output."""
    for name, text in CONFIGS.items():
        (tmp_path / "configs" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "configs" / name).write_text(text)
    (tmp_path / "cwd").mkdir()
    monkeypatch.chdir(tmp_path / "cwd")
    monkeypatch.setattr(configs, "config_folder", lambda: tmp_path / "configs")
    monkeypatch.setattr(logging.getLogger("stc"), "handlers", [])

    def call(*arguments, job=lambda config: None):
        seen = []
        monkeypatch.setattr(sys, "argv", ["app.py", *arguments])
        with pytest.raises(SystemExit) as end:
            front.run("app", lambda config: seen.append(config) or job(config), "Usage: app")
        return end.value.code, seen, capsys.readouterr()

    yield call
    logging.getLogger("stc").setLevel(logging.NOTSET)


@pytest.mark.parametrize(
    "path",
    ["a b,c [1] (2)=µ#&'x\".tif", "2024_01", "true", "${oc.env:HOME}/a\\${b}", "C:\\em\\", "x/*.png", "1e3"],
)
def test_a_path_arrives_as_typed(app, path):
    status, (config,), _ = app(f"+input={path}", "data=folder", f"data.images={path}")
    assert status == 0
    assert config.input == OmegaConf.to_container(config, resolve=True)["input"] == path
    assert configs.build(config.data) == {"images": path, "channel": None}


@settings(max_examples=300)
@given(st.text("ab1_ ,=[](){}$\\'\"~#&µ/.?:\n", min_size=1))
def test_any_text_survives_quoting(text):
    line = overrides.parse(f"input=./{text}", sweep=False)
    config = OmegaConf.create({"input": line.value()})
    assert config.input == f"./{text}"


@settings(max_examples=300)
@given(
    st.sampled_from(["", "input=", "seed=", "+", "~"]), st.text("ar1_ ,=[](){}$\\'\"~+µ/.?:"), st.booleans()
)
def test_any_argument_is_read_or_refused_clearly(start, text, sweep):
    try:
        assert overrides.parse(start + text, sweep).key_or_group
    except InputError as error:
        assert "\n" not in str(error)


def test_plus_tilde_null_and_ranges(app, monkeypatch):
    monkeypatch.setenv("HOME", "/home/me")
    _, (config,), _ = app(
        "+seed=3", "+experiment=quick", "+steps=4", "input=~/a", "sections=1,3,5-7", "output=null"
    )
    assert (config.seed, config.steps, config.input) == (3, 4, "/home/me/a")
    assert (config.sections, config.output) == ("1,3,5-7", None)
    assert app("input='a,b'", "title=Größe")[1][0].input == "a,b"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["+sed=1"], "Did you mean seed?"),
        (["inptu=a"], "Did you mean input?"),
        (["data=folder", "channel=1"], "Did you mean data.channel?"),
        (["data=fodler"], "Did you mean folder?"),
        (["-m", "data=auto,fodler"], "Choose from auto, folder"),
        (["data.images=a"], "goes with data=folder"),
        (["dat=folder"], "Did you mean data?"),
        (["seed=1,2"], "Add -m"),
        (["seed=one"], "seed is a number"),
        (["invert=maybe"], "true or false"),
        (["invert=auto"], "true or false"),
        (["invert=${oc.env:ABSENT,false}"], "true or false"),
        (["stack.tif"], "option=value"),
        (["input="], "no value"),
        (["--input", "a"], "input=VALUE"),
        (["--multirnu"], "--multirun"),
        (["--cfg"], "--help"),
        (["title=${nothing}"], "nothing"),
        (["--config-name", "absent"], "absent.yaml does not exist"),
        (["--config-dir", "absent"], "absent is not a folder"),
    ],
)
def test_a_mistake_gets_one_line_and_runs_nothing(app, arguments, message):
    status, seen, output = app(*arguments)
    assert (status, seen, output.out) == (2, [], "")
    assert message in output.err.splitlines()[-1]
    assert output.err.count("\n") == 1


def test_a_sweep_numbers_and_groups_its_jobs_and_leaves_no_files(app):
    launches = []

    def job(config):
        assert "LOCAL_RANK" not in os.environ
        os.environ["LOCAL_RANK"] = "0"
        launches.append(launch())
        if config.seed == 0:
            raise InputError("bad seed")

    status, seen, _ = app("seed=0,1", "-m", "input=a ${b},'c,d'", job=job)
    assert status == 2
    assert [(c.seed, c.input) for c in seen] == [(0, "a ${b}"), (0, "c,d"), (1, "a ${b}"), (1, "c,d")]
    assert [started.number for started in launches] == [0, 1, 2, 3]
    assert len({started.group for started in launches} - {None}) == 1
    assert launches[0].command.startswith("python app.py seed=0,1 -m 'input=a ${b},")
    assert not list(Path().iterdir())


def test_an_existing_path_with_a_comma_is_not_swept(app):
    Path("a,b").touch()
    assert [config.input for config in app("-m", "input=a,b")[1]] == ["a,b"]


def test_an_extra_rank_joins_the_running_job(app, monkeypatch):
    inherited = []
    _, seen, _ = app("-m", "seed=4,5", job=lambda config: inherited.append(os.environ[JOB_VARIABLE]))
    monkeypatch.setenv(JOB_VARIABLE, inherited[1])
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert app("-m", "seed=4,5", 'hydra.run.dir="."', "hydra.output_subdir=null")[1] == [seen[1]]


def test_exit_statuses(app):
    def fail(error):
        raise error

    assert app(job=lambda config: 1)[0] == 1
    assert app(job=lambda config: fail(KeyboardInterrupt()))[0] == 130
    wrapped = {"_target_": "stc.extras.require", "module": "absent_module", "extra": "slurm"}
    status, _, output = app(job=lambda config: configs.build(OmegaConf.create(wrapped)))
    assert status == 2
    assert 'pip install ".[slurm]"' in output.err
    with pytest.raises(ZeroDivisionError):
        app(job=lambda config: 1 // 0)


def test_help_and_cfg_print_and_run_nothing(app):
    status, seen, output = app("--help")
    assert (status, seen) == (0, [])
    assert output.out.startswith("Usage: app")
    status, seen, output = app("--cfg", "job", "seed=7")
    assert (status, seen) == (0, [])
    assert OmegaConf.create(output.out).seed == 7


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_own_yaml_as_windows_saves_it(app, encoding):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/long.yaml").write_bytes("# @package _global_\r\ntitle: µ\r\n".encode(encoding))
    text = "defaults:\r\n  - app\r\n  - override experiment: long\r\n  - _self_\r\ninput: 2024_01\r\n"
    Path("mine/run.yaml").write_bytes(text.encode(encoding))
    _, (config,), _ = app("--config-dir", "mine", "--config-name", "run", "seed=2")
    assert (config.input, config.title, config.seed) == ("2024_01", "µ", 2)


def test_own_yaml_needs_no_defaults_list(app):
    Path("app.yml").write_text("data: folder\ndata.images: 007\nseed: 5\n")
    _, (config,), _ = app("--config-name", "app.yml")
    assert (config.seed, config.data.images, config.invert) == (5, "007", False)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"sed: 1\n", "Did you mean seed?"),
        (b"seed: 1\ninput: \xb5m\n", "line 2"),
        (b"seed: 1\n\tinput: a\n", "line 2"),
        (b"seed: '1'\n", "seed in run.yaml is a number"),
        (b"data: fodler\n", "data=fodler in run.yaml. Did you mean folder?"),
        (b"data: 3\n", "Choose from auto, folder"),
        (b"invert:\n", "true or false"),
        (b"output: [a, b]\n", "one path"),
        (b"- a\n", "holds no options"),
        (b"seed: !!python/object/apply:os.getpid []\n", "line 1"),
    ],
)
def test_broken_yaml_is_named(app, content, message):
    Path("run.yaml").write_bytes(content)
    status, seen, output = app("-cn", "run")
    assert (status, seen) == (2, [])
    assert message in output.err


@pytest.fixture
def shipped(command):
    """Runs the front end on the configs of stc-infer. Returns the job's config and the output."""

    def call(line, status=0, job=lambda config: None):
        seen = []
        main = partial(front.run, "infer", lambda config: seen.append(config) or job(config), "")
        printed = command(main, line.split(), status)
        return seen[0] if seen else None, printed

    return call


def test_names_and_times_stay_text(shipped, monkeypatch):
    monkeypatch.setenv("HOME", "/home/me")
    typed = {
        "engine.walltime": "8:00:00",
        "engine.account": "0123",
        "engine.queue": "1_0",
        "logger.project": "1e3",
    }
    typed["engine.log_directory"] = "~/logs"
    Path("run.yaml").write_text("".join(f"{key}: {value}\n" for key, value in typed.items()))
    for options in ("-cn run", " ".join(f"{key}={value}" for key, value in typed.items())):
        config, _ = shipped(f"engine=slurm logger=wandb {options}")
        found = {key: OmegaConf.select(config, key) for key in typed}
        assert found == typed | {"engine.log_directory": "/home/me/logs"}


@pytest.mark.parametrize("line", ["", "classifier=forest method=paper solver=exact bias=0.1"])
def test_a_printed_config_can_be_given_back(shipped, line):
    Path("run.yaml").write_text(shipped(f"{line} --cfg job")[1].out)
    assert shipped("-cn run")[0] == shipped(line)[0]


@pytest.mark.parametrize("data", ["all", "fib", "folder"])
def test_a_printed_training_config_keeps_its_data(command, data):
    seen = []
    main = partial(front.run, "train", seen.append, "")
    Path("run.yaml").write_text(command(main, [f"data={data}", "--cfg", "job"]).out)
    for line in ("-cn run", f"data={data}"):
        command(main, line.split())
    assert seen[0] == seen[1]


@pytest.mark.parametrize("pick", ["method=paper", "solver=exact", "engine=dask", "logger=csv"])
def test_a_file_does_not_undo_a_choice_of_the_command(shipped, pick):
    Path("run.yaml").write_text(shipped("--cfg job")[1].out)
    assert f"in run.yaml would undo {pick}" in shipped(f"-cn run {pick}", 2)[1].err
    Path("run.yaml").write_text(
        "solver.time_limit: 5\nmethod.continuity: false\nengine.workers: 3\nlogger:\n"
    )
    assert shipped(f"-cn run {pick}")[0].solver.time_limit == 5


@pytest.mark.parametrize("option", ["++engine.wrokers=2", "~engine"])
def test_a_forced_option_that_the_job_cannot_take_gets_one_line(shipped, option):
    _, printed = shipped(option, 2, lambda config: configs.build(config.engine, useful=1))
    assert printed.err.count("\n") == 1


def test_the_front_end_imports_nothing_heavy():
    code = "import json, sys, stc.cli.front, stc.cli.tracking; print(json.dumps(list(sys.modules)))"
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, check=True, cwd=Path(__file__).parents[2]
    )
    assert not {"torch", "numpy", "scipy", "lightning", "wandb"} & set(json.loads(done.stdout))
