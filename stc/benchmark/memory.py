"""The peak memory of this process, on any system."""

import re
import sys
from pathlib import Path


def peak_bytes() -> int:
    if sys.platform == "win32":
        from stc.extras import require

        return require("psutil", "benchmark").Process().memory_info().peak_wset
    status = Path("/proc/self/status")  # on Linux, getrusage includes the parent's memory at the fork
    if status.exists() and (match := re.search(r"VmHWM:\s*(\d+)", status.read_text())):
        return int(match[1]) * 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
