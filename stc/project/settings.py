"""The options that make one job another. A job resumes only in a folder that was made with the same."""

from typing import Any

from stc.config import Config

OF_THE_SOLVER = ("bias", "gap", "time_limit", "continuity", "block")
# These change no label, or count by what they yield: the pixels that are read, the model, the corrections.
# Any other option is a setting, so that a new one cannot be forgotten.
NO_SETTINGS = (
    *("output", "overwrite", "device", "engine", "logger", "model", "classifier", "corrections"),
    *("input", "raw", "mask", "segments", "truth"),
    *("region", "axes", "channel", "offsets", "invert", "pixel_size", "max_pixels"),
)
OF_LINKING = ("isotropic", "block")


def settings_of(config: Config) -> dict[str, Any]:
    """Returns the options that differ from their defaults, so a record stays valid when more are added."""
    ignored, usual = NO_SETTINGS if config.link else NO_SETTINGS + OF_LINKING, Config()
    return {
        key: value
        for key, value in vars(config).items()
        if key not in ignored and value != getattr(usual, key)
    }
