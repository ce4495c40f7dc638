"""Finds the configs, sets Hydra up on them, and checks a command's options before any job starts."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra._internal.hydra import Hydra
from hydra._internal.sources_registry import SourcesRegistry
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Override
from hydra.types import RunMode
from hydra.utils import get_method
from hydra.version import setbase
from omegaconf import DictConfig, OmegaConf

from stc.cli.overrides import suggest
from stc.cli.user_yaml import UserConfigSource, flatten, parse_yaml, read_text
from stc.errors import InputError

OWN_CONFIG = "own_config"  # the name under which Hydra knows the file of --config-name


def config_folder() -> Path:
    """The checkout's configs/ where there is one, as an editable install keeps a stale copy."""
    package = Path(__file__).parents[1]
    checkout = package.parent / "configs"
    in_checkout = (package.parent / "pyproject.toml").is_file() and checkout.is_dir()
    return checkout if in_checkout else package / "configs"


def build(node: DictConfig, **arguments: Any) -> Any:
    """Calls a config's `_target_` with its other keys.

    Hydra's `instantiate` resolves values twice, which breaks a path that holds `${`.
    """
    options: Any = OmegaConf.to_container(node, resolve=True)
    return get_method(options.pop("_target_"))(**{**options, **arguments})


@contextmanager
def start_hydra(name: str, own_folder: Path | None) -> Iterator[Hydra]:
    setbase("1.3")
    search_path = create_config_search_path(f"file://{config_folder()}")
    if own_folder is not None:
        if not own_folder.is_dir():
            raise InputError(f"{own_folder} is not a folder. Give --config-dir the folder of your configs.")
        SourcesRegistry.instance().register(UserConfigSource)
        search_path.prepend("user", f"user://{own_folder.absolute()}", SearchPathQuery(provider="schema"))
    try:
        yield Hydra.create_main_hydra2(name, search_path)
    finally:
        GlobalHydra.instance().clear()


def adopt(hydra: Hydra, name: str, path: Path) -> set[str]:
    """Stores a user's top-level config as OWN_CONFIG, and returns the options that it sets.

    A file with no defaults list is laid over the config `name`, and may choose from groups as the
    command line does (`data: folder`).
    """
    if not path.is_file():
        raise InputError(f"{path} does not exist. Give --config-name a YAML file in --config-dir.")
    config: Any = OmegaConf.to_container(parse_yaml(read_text(path), path))
    if "defaults" not in config:
        groups = [str(key) for key in config if isinstance(config[key], str) and _options(hydra, str(key))]
        groups = [key for key in groups if key in _compose(hydra, name, []).hydra.runtime.choices]
        config["defaults"] = [name, "_self_", *({f"override {key}": config.pop(key)} for key in groups)]
    elif isinstance(config["defaults"], list) and "_self_" not in config["defaults"]:
        config["defaults"].insert(sum("override " not in str(item) for item in config["defaults"]), "_self_")
    # A name of its own lets a user's train.yaml build on the shipped train.yaml.
    ConfigStore.instance().store(OWN_CONFIG, config)
    return {key for key in flatten(config) if key != "defaults"}


def check(hydra: Hydra, name: str, primary: str, overrides: list[Override], own_keys: set[str]) -> DictConfig:
    """Refuses unknown options and values of the wrong kind. Returns the config of one choice of groups."""
    picks = [o for o in overrides if _options(hydra, o.key_or_group) and not isinstance(o.value(), dict)]
    settings = [o for o in overrides if o not in picks and not o.is_force_add()]
    for lines in itertools.product(*(_choices(hydra, pick) for pick in picks)):
        config = _compose(hydra, primary, list(lines))
        defaults = _leaves(config)
        groups = [key for key in config.hydra.runtime.choices if not key.startswith("hydra/")]
        for setting in settings:
            _check_key(setting.key_or_group, [*defaults, *groups])
            _check_kind(setting, defaults.get(setting.key_or_group))
        if own_keys:
            chosen = config.hydra.runtime.choices
            shipped = _compose(hydra, name, []).hydra.runtime.choices
            same = [f"{group}={chosen[group]}" for group in groups if chosen[group] and group in shipped]
            known = [*_leaves(_compose(hydra, name, same)), *groups]
            for key in sorted(own_keys):
                _check_key(key, known, " in your config")
    return config


def _compose(hydra: Hydra, name: str, lines: list[str]) -> DictConfig:
    return hydra.compose_config(name, lines, RunMode.RUN)


def _leaves(config: DictConfig) -> dict[str, Any]:
    return flatten(
        OmegaConf.to_container(OmegaConf.masked_copy(config, [str(k) for k in config if k != "hydra"]))
    )


def _options(hydra: Hydra, group: str) -> list[str]:
    return hydra.config_loader.get_group_options(group)


def _choices(hydra: Hydra, pick: Override) -> list[str]:
    """One override for each value that `pick` sweeps over."""
    if pick.is_delete():
        return [str(pick.input_line)]
    group, options = pick.key_or_group, _options(hydra, pick.key_or_group)
    if pick.is_sweep_override():
        # A glob() sweep needs the loader to list the group.
        pick.config_loader = hydra.config_loader
        values = list(pick.sweep_string_iterator())
    else:
        values = [pick.get_value_element_as_str()]
    for value in values:
        if value.strip("'\"") not in options:
            raise InputError(
                f"There is no {group}={value}.{suggest(value, options)} Choose from {', '.join(options)}."
            )
    return [f"{pick.get_key_element()}={value}" for value in values]


def _check_key(key: str, known: list[str], where: str = "") -> None:
    if not key.startswith("hydra.") and not any(f"{name}.".startswith(f"{key}.") for name in known):
        hint = suggest(key, [name for name in known if not name.endswith("_target_")])
        raise InputError(f"There is no option {key}{where}.{hint} --cfg job lists the options.")


def _check_kind(setting: Override, default: Any) -> None:
    if not isinstance(default, int | float) or setting.is_delete():
        return
    values: Any = setting.sweep_iterator() if setting.is_discrete_sweep() else [setting.value()]
    for value in values:
        if value is None or (isinstance(value, str) and "${" in value):
            continue
        if isinstance(default, bool):
            if value not in (True, False):
                raise InputError(f"{setting.key_or_group} is true or false, not {value}.")
        elif not isinstance(value, int | float) and value != "auto":
            raise InputError(f"{setting.key_or_group} is a number, such as {default}, not {value}.")
