"""The one exception that stands for a user's mistake rather than a bug."""


class InputError(ValueError):
    """Bad input. The message names the file, the cause and the way out."""
