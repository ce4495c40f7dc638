"""Finds the configs, sets Hydra up on them, and checks a command's options before any job starts."""

import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from omegaconf import DictConfig, OmegaConf

from stc.cli.overrides import TEXT_KEYS, suggest
from stc.cli.user_yaml import UserConfigSource, UserFolder, flatten, parse_yaml, read_text
from stc.config import Config, target_of
from stc.errors import InputError

VERSION_BASE = "1.3"
OWN_CONFIG = "own_config"  # the name under which Hydra knows the file of --config-name


@dataclass(frozen=True)
class OwnFile:
    path: Path
    values: dict[str, Any]  # the options that it sets, by dotted key


def config_folder() -> Path:
    """Returns the folder of configs: the checkout's if there is one, as an editable install's is stale."""
    package = Path(__file__).parents[1]
    checkout = package.parent / "configs"
    in_checkout = (package.parent / "pyproject.toml").is_file() and checkout.is_dir()
    return checkout if in_checkout else package / "configs"


def build(node: DictConfig, **arguments: Any) -> Any:
    """Calls a config's `_target_` with its other keys, and with these arguments."""
    options: Any = OmegaConf.to_container(node, resolve=True)
    return target_of(options | arguments)()


@contextmanager
def composing(name: str, own_folder: Path | None) -> Iterator[list[str]]:
    """Lets Hydra find our configs and the user's from now on. Yields the groups that only the user has."""
    if own_folder is not None and not own_folder.is_dir():
        raise InputError(f"{own_folder} is not a folder. Give --config-dir the folder of your configs.")
    UserFolder.path = own_folder
    options = {key: value for key, value in Config().options.items() if not (config_folder() / key).is_dir()}
    ConfigStore.instance().store("infer_options", options)
    for plugin in (UserConfigSource, UserFolder):
        Plugins.instance().register(plugin)
    with initialize_config_dir(str(config_folder().absolute()), name, VERSION_BASE):
        groups = GlobalHydra.instance().config_loader().list_groups("")
        yield [group for group in groups if not (config_folder() / group).is_dir()]


def adopt(name: str, path: Path) -> OwnFile:
    """Stores a user's top-level config as OWN_CONFIG.

    A file with no defaults list is laid over the config `name`, and may be written like the command
    line: `data: folder`, `data.images: em.tif`.
    """
    if not path.is_file():
        raise InputError(f"{path} does not exist. Give --config-name a YAML file in --config-dir.")
    values = flatten(OmegaConf.to_container(parse_yaml(read_text(path), path)))
    defaults = values.pop("defaults", None)
    if defaults is None:
        defaults = [name]
        for group in _groups(_compose(name, [])):
            if (choice := values.pop(group, None) or _by_target(group, values)) is not None:
                _check_choice(group, str(choice), f" in {path}")
                defaults.append({f"override {group}": str(choice)})
    if not isinstance(defaults, list):
        raise InputError(f"{path}: defaults is not a list. Write it as 'defaults: [{name}]'.")
    if "_self_" not in defaults:  # Hydra wants overrides last
        defaults.insert(sum("override " not in str(item) for item in defaults), "_self_")
    config = DictConfig({"defaults": defaults})
    for key, value in values.items():
        OmegaConf.update(config, key, value)
    # A name of its own lets a user's train.yaml build on the shipped train.yaml.
    ConfigStore.instance().store(OWN_CONFIG, config)
    return OwnFile(path, values)


def check(name: str, overrides: list[Override], own: OwnFile | None) -> DictConfig:
    """Refuses unknown options and values of the wrong kind. Returns the config of one choice of groups."""
    picks = [o for o in overrides if _options(o.key_or_group) and not isinstance(o.value(), dict)]
    settings = [o for o in overrides if o not in picks and not o.is_force_add()]
    for lines in itertools.product(*(_choices(pick) for pick in picks)):
        config = _compose(name if own is None else OWN_CONFIG, list(lines))
        chosen = _groups(config)
        known = _leaves(config) | chosen
        for setting in settings:
            values = setting.sweep_iterator() if setting.is_discrete_sweep() else [setting.value()]
            _check_option(setting.key_or_group, values, known)
        if own:
            shipped = _groups(_compose(name, []))
            same = [f"{group}={choice}" for group, choice in chosen.items() if choice and group in shipped]
            known = _leaves(_compose(name, same)) | chosen
            for key, value in own.values.items():
                _check_option(key, [value], known, f" in {own.path}")
                if any(key.startswith(f"{pick.key_or_group}.") for pick in picks):
                    _check_pick_holds(key, value, known, own.path)
    return config


def _groups(config: DictConfig) -> dict[str, Any]:
    return {key: choice for key, choice in config.hydra.runtime.choices.items() if "hydra/" not in key}


def _compose(name: str, lines: list[str]) -> DictConfig:
    return compose(name, lines, return_hydra_config=True)


def _leaves(config: DictConfig) -> dict[str, Any]:
    return flatten(
        OmegaConf.to_container(OmegaConf.masked_copy(config, [str(k) for k in config if k != "hydra"]))
    )


def _options(group: str) -> list[str]:
    return GlobalHydra.instance().config_loader().get_group_options(group)


def _choices(pick: Override) -> list[str]:
    """Returns one override for each value that `pick` sweeps over."""
    if pick.is_delete():
        return [str(pick.input_line)]
    if pick.is_sweep_override():
        # A glob() sweep needs the loader to list the group.
        pick.config_loader = GlobalHydra.instance().config_loader()
        values = list(pick.sweep_string_iterator())
    else:
        values = [pick.get_value_element_as_str()]
    for value in values:
        _check_choice(pick.key_or_group, value)
    return [f"{pick.get_key_element()}={value}" for value in values]


def _check_choice(group: str, choice: str, where: str = "") -> None:
    options = _options(group)
    if choice.strip("'\"") not in options:
        hint = suggest(choice, options)
        raise InputError(f"There is no {group}={choice}{where}.{hint} Choose from {', '.join(options)}.")


def _by_choice(key: str) -> dict[str, Any]:
    """Returns the value of a group's option in each shipped choice that has it."""
    group, _, inner = key.partition(".")
    files = {file.stem: OmegaConf.load(file) for file in sorted(config_folder().glob(f"{group}/*.yaml"))}
    return {choice: config[inner] for choice, config in files.items() if inner in config}  # type: ignore[index]


def _by_target(group: str, values: dict[str, Any]) -> str | None:
    """Finds the choice that a config from --cfg job was printed with: its options would not fit another's."""
    targets, name = _by_choice(f"{group}._target_"), values.get(f"{group}.name")
    fitting = [choice for choice, target in targets.items() if target == values.get(f"{group}._target_")]
    return name if name in fitting else next(iter(fitting), None)


def _check_pick_holds(key: str, value: Any, known: dict[str, Any], path: Path) -> None:
    """Refuses a file's `method.name: stc` beside `method=paper`, as Hydra lets the file win in silence."""
    if value != known.get(key) and value in _by_choice(key).values():
        group = key.partition(".")[0]
        raise InputError(f"{key} in {path} would undo {group}={known[group]}. Take it out of the file.")


def _check_option(key: str, values: Iterable[Any], known: dict[str, Any], where: str = "") -> None:
    if not key.startswith("hydra.") and not any(f"{name}.".startswith(f"{key}.") for name in known):
        group = key.partition(".")[0]
        homes = list(_by_choice(key)) if group in known else []
        if homes and known[group] not in homes:
            raise InputError(f"{key}{where} goes with {group}={' or '.join(homes)}. Add that to the command.")
        hint = suggest(key, [name for name in known if not name.endswith("_target_")])
        raise InputError(f"There is no option {key}{where}.{hint} --cfg job lists the options.")
    for value in values:
        _check_kind(key, value, known.get(key), where)


def _check_kind(key: str, value: Any, default: Any, where: str) -> None:
    if isinstance(default, bool):
        # No interpolation either: the text "false" from the environment would count as true.
        if value not in (True, False):
            raise InputError(f"{key}{where} is true or false, not {value!r}.")
    elif isinstance(default, int | float):
        if isinstance(value, str) and value != "auto" and "${" not in value:
            raise InputError(f"{key}{where} is a number, such as {default}, not the text {value!r}.")
    elif key in TEXT_KEYS and key != "sections" and isinstance(value, list | dict):
        raise InputError(f"{key}{where} is one path or name, not {value}. Put it in quotes if it is one.")
