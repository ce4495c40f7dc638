"""Files of corrections in the formats 1 and 2, which hold no outcomes.

Each of their corrections is marked, and is then worked out as its release did, or voxels would change. A
split is cut by the rule for one section, and a merge heals only the sections that it names. Learning goes by
the last mark of "finished", and moves no orphan. An editor that opens the file stores those outcomes.
"""

from typing import Any

OLD_RULES = "by_old_rules"  # the key of that mark


def upgraded(entries: list[dict[str, Any]], version: int) -> list[dict[str, Any]]:
    """Returns the entries of a file of that format in today's form."""
    return [entry | {OLD_RULES: True} for entry in entries] if version < 3 else entries
