"""Lets Hydra read a user's own configs, however the editor saved them."""

import codecs
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from stc.cli.overrides import TEXT_KEYS
from stc.errors import InputError

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
ENCODINGS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


class UserConfigSource(FileConfigSource):
    """A folder of configs, under the scheme `user://` in Hydra's search path."""

    @staticmethod
    def scheme() -> str:
        return "user"

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        text = read_text(path)
        config = parse_yaml(text, path, group=config_path.rpartition("/")[0])
        try:
            header = self._get_header_dict(text)
        except ValueError as error:
            raise InputError(f"{path}: {error}. Write the header as '# @package NAME'.") from None
        return ConfigResult(config=config, path=self.full_path(), provider=self.provider, header=header)


def read_text(path: Path) -> str:
    data = path.read_bytes()
    encoding = next((name for marks, name in ENCODINGS if data.startswith(marks)), "utf-8-sig")
    try:
        return data.decode(encoding)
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
    """The leaves of nested dicts, by their dotted keys."""
    leaves = {}
    for key, value in tree.items():
        nested = isinstance(value, dict) and value
        leaves.update(flatten(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value})
    return leaves
