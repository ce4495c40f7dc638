"""Turns `key=value` arguments, as people type them, into overrides that Hydra's grammar takes."""

import difflib
import os
import re
from collections.abc import Collection, Iterable

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from stc.errors import InputError

PATH_KEYS = (
    *("input", "output", "raw", "mask", "truth", "corrections", "model", "init", "study.cnn", "study.forest"),
    "segments",
    *(
        "data.root",
        "data.images",
        "data.labels",
        "data.strokes",
        *("data.mitochondria", "data.clefts", "data.vesicles", "data.organelles"),
        "data.maps",
        "data.project",
        "engine.log_directory",
    ),
)
# Never numbers, though YAML reads a wall time of 8:00:00 as 28800 and an account 0123 as 83.
TEXT_KEYS = (
    *PATH_KEYS,
    "sections",
    "region",
    "engine.walltime",
    "engine.queue",
    "engine.account",
    "logger.project",
)
ARGUMENT = re.compile(
    r"(?P<prefix>\+{0,2}|~)(?P<key>[A-Za-z_][\w./@-]*)(=(?P<value>.*))?", re.ASCII | re.DOTALL
)
QUOTED = r"'[^']*'|\"[^\"]*\""


def escape(text: str) -> str:
    """Keeps OmegaConf from reading `${` as the start of an interpolation."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def quote(text: str) -> str:
    """Returns the value of an override that yields exactly `text`."""
    return QuotedString(escape(text), Quote.single).with_quotes()


def parse(argument: str, sweep: bool, own_groups: Collection[str] = ()) -> Override:
    """Reads one argument. A single `+` is dropped, except before a config group of the user's own."""
    match = ARGUMENT.fullmatch(argument)
    if not match or (match["value"] is None and match["prefix"] != "~"):
        raise InputError(
            f"{argument!r} is not of the form option=value. Put quotes around a path that has "
            "spaces or a *, and see --help."
        )
    prefix, key, value = match.group("prefix", "key", "value")
    if prefix == "+" and key not in own_groups:
        prefix = ""
    if value == "":
        raise InputError(f"{key}= has no value. Write it directly after the =, with no space.")
    if key in TEXT_KEYS and value is not None:
        value = ",".join(
            _text(part) for part in _alternatives(value, sweep and (key != "region" or value[0] in "'\""))
        )
    elif value and not value.isascii() and not re.fullmatch(QUOTED, value):
        value = quote(value)
    line = prefix + key + ("" if value is None else f"={value}")
    try:
        override: Override = OverridesParser.create().parse_override(line)
    except HydraException:
        raise InputError(f"Cannot read {argument!r}. If the value is text, write \"{key}='...'\".") from None
    if override.is_sweep_override() and not sweep:
        raise InputError(f"{argument!r} gives several values. Add -m to run one job for each, or give one.")
    return override


def expand_home(path: str) -> str:
    return os.path.expanduser(path)  # noqa: PTH111 - Path would tidy the text, and raise on an unknown user


def _exists(text: str) -> bool:
    return os.path.lexists(expand_home(text))


def _alternatives(value: str, sweep: bool) -> list[str]:
    if not sweep or _exists(value):
        return [value]
    return re.findall(rf"(?:{QUOTED})(?=,|\Z)|[^,]+", value) or [value]


def _text(value: str) -> str:
    if value == "null":
        return value
    if re.fullmatch(QUOTED, value) and not _exists(value):  # quoted for Hydra by the user
        value = value[1:-1]
    return quote("./???" if value == "???" else value)  # a bare ??? is OmegaConf's mark of a missing value


def suggest(word: str, choices: Iterable[str]) -> str:
    """Returns a sentence that names the choice nearest to `word`, by whole names and by their last parts."""

    def likeness(choice: str) -> float:
        whole = difflib.SequenceMatcher(None, word.lower(), choice).ratio()
        last = difflib.SequenceMatcher(None, word.lower().split(".")[-1], choice.split(".")[-1]).ratio()
        return max(whole, last) + whole / 10

    nearest = max(sorted(choices), key=likeness, default=None)
    return f" Did you mean {nearest}?" if nearest and likeness(nearest) >= 0.6 else ""
