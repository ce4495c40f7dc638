"""Lets Hydra read a user's own configs, however the editor saved them."""

import json
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.object_type import ObjectType
from hydra.plugins.config_source import ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from stc.cli.overrides import TEXT_KEYS
from stc.errors import InputError

Names = list[str]


class UserFolder(SearchPathPlugin):
    """A plugin that puts the folder of --config-dir on Hydra's search path. Hydra makes the instances."""

    path: Path | None = None

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        if self.path:
            search_path.prepend("user", f"user://{self.path.absolute()}", SearchPathQuery(provider="schema"))


class UserConfigSource(ConfigSource):
    """A folder of configs, under the scheme `user://` in Hydra's search path."""

    @staticmethod
    def scheme() -> str:
        return "user"

    def available(self) -> bool:
        return self.is_group("")

    def is_group(self, config_path: str) -> bool:
        return Path(self.path, config_path).is_dir()

    def is_config(self, config_path: str) -> bool:
        return self._file(config_path).is_file()

    def list(self, config_path: str, results_filter: ObjectType | None) -> Names:
        entries = sorted(Path(self.path, config_path).iterdir())
        groups = [entry.name for entry in entries if entry.is_dir() and results_filter != ObjectType.CONFIG]
        files = [
            entry.stem for entry in entries if entry.suffix == ".yaml" and results_filter != ObjectType.GROUP
        ]
        return groups + files

    def _file(self, config_path: str) -> Path:
        return Path(self.path, f"{config_path.removesuffix('.yaml')}.yaml")

    def load_config(self, config_path: str) -> ConfigResult:
        path = self._file(config_path)
        text = read_text(path)
        config = parse_yaml(text, path, group=config_path.rpartition("/")[0])
        try:
            header = self._get_header_dict(text)
        except ValueError as error:
            raise InputError(f"{path}: {error}. Write the header as '# @package NAME'.") from None
        return ConfigResult(config=config, path=self.full_path(), provider=self.provider, header=header)


def read_text(path: Path) -> str:
    data = path.read_bytes()
    try:
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: the text is not UTF-8. Save the file as UTF-8.") from None


def parse_yaml(text: str, path: Path, group: str = "") -> DictConfig:
    try:
        as_typed = yaml.load(text, yaml.BaseLoader) or {}  # this loader makes only strings, lists and dicts
        if not isinstance(as_typed, dict):
            raise InputError(f"{path} holds no options. Write one 'option: value' per line.")
        config = OmegaConf.create(text if as_typed else "{}")
    except (yaml.YAMLError, OmegaConfBaseException) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{path}, line {mark.line + 1}" if mark else path
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise InputError(f"{place}: {problem}. Mend the YAML, and save it as UTF-8.") from None
    assert isinstance(config, DictConfig)
    values = flatten(OmegaConf.to_container(config))
    for key, typed in flatten(as_typed).items():
        # YAML reads a folder named 2024_01 as a number.
        if (key in TEXT_KEYS or f"{group}.{key}" in TEXT_KEYS) and isinstance(values.get(key), int | float):
            if key in config:  # also a dotted key, written on one line
                config[key] = typed
            else:
                OmegaConf.update(config, key, typed)
    return config


def flatten(tree: Any, prefix: str = "") -> dict[str, Any]:
    """Returns the leaves of nested dicts, by their dotted keys."""
    leaves = {}
    for key, value in tree.items():
        nested = isinstance(value, dict) and value
        leaves.update(flatten(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value})
    return leaves
