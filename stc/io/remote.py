"""Public volumes on the web: Zarr, N5 and precomputed, whose chunks tensorstore fetches as they are read."""

import functools
import json
import re
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote, urlsplit

import numpy as np

from stc.errors import InputError
from stc.io.source import Index, Source
from stc.io.texts import parse_json

URL = re.compile(r"(?:(?:precomputed|n5|zarr[23]?)://)?(https?|s3|gs)://([^/]+)(.*)", re.DOTALL)
# Buckets are read as anyone's browser would, so no credentials are looked for.
BUCKETS = {"s3": "https://{}.s3.amazonaws.com", "gs": "https://storage.googleapis.com/{}"}
RETRIES = {"max_retries": 7, "initial_delay": "0.2s", "max_delay": "8s"}  # about twenty seconds in all
CACHE = 2**29  # bytes in each process; a chunk serves many sections, and each is read several times
PAUSE = 10.0  # seconds for which a server that has failed is not asked again, so that a job ends soon
ABSENT = (
    "NOT_FOUND",
    "PERMISSION_DENIED",
)  # a bucket that may not be listed says the second of a missing key
ABOVE = 2  # groups above an array that may describe it

_failures: dict[str, tuple[float, str]] = {}  # by server: when, and why


def is_url(path: object) -> bool:
    return isinstance(path, str) and bool(URL.fullmatch(path))


def address_of(url: str) -> tuple[str, PurePosixPath]:
    """Returns the server and the path on it."""
    scheme, host, rest = URL.findall(url)[0]
    if "@" in host or urlsplit(rest).query:
        raise InputError("has a password or a query. Only public volumes are read, so download this one.")
    return BUCKETS.get(scheme, f"{scheme}://{{}}").format(host), PurePosixPath("/", unquote(rest))


def name_of(url: str) -> Path:
    """Returns what stands for it among files. The outputs are named after its store, not after a level."""
    parts = re.sub(r"[^\w./-]", "_", "/".join(URL.findall(url)[0][1:])).split("/")
    stores = [n for n, part in enumerate(parts) if part.endswith((".zarr", ".n5"))]
    return Path(*(part for part in parts[: stores[0] + 1 if stores else None] if part.strip(".")))


def open_source(url: str) -> Source:
    server, path = address_of(url)

    @functools.cache
    def fetch(file: PurePosixPath) -> dict[str, Any]:
        return _description(server, file)

    for opener in (_precomputed, _zarr, _n5):
        if source := opener(server, path, fetch):
            return replace(source, url=url)
    raise InputError(
        "is no public Zarr, N5 or precomputed volume. Give the address of an array or a pyramid."
    )


Fetch = Callable[[PurePosixPath], dict[str, Any]]


def _precomputed(server: str, path: PurePosixPath, fetch: Fetch) -> Source | None:
    from stc.io.readers import precomputed

    for root, key in ((path, ""), (path.parent, path.name)):
        if "scales" in (info := fetch(root / "info")):
            key, scale = precomputed.level_of(info, key)
            spec = json.dumps(precomputed.spec_of(info, scale, _store(server, root), key))
            return precomputed.source_of(_array(spec), functools.partial(_read, server, spec), scale)
    return None


def _zarr(server: str, path: PurePosixPath, fetch: Fetch) -> Source | None:
    from stc.io.readers import zarr

    def attributes(node: PurePosixPath) -> dict[str, Any]:
        return fetch(node / "zarr.json").get("attributes") or fetch(node / ".zattrs")

    if multiscale := zarr.multiscale_of(attributes(path)):
        path /= multiscale["datasets"][0]["path"]
    if "shape" not in (stored := fetch(path / "zarr.json") or fetch(path / ".zarray")):
        return None
    level = zarr.level_in({group: attributes(group) for group in path.parents[:ABOVE]}, path)
    driver = "zarr3" if stored["zarr_format"] == 3 else "zarr"
    spec = json.dumps({"driver": driver, "kvstore": _store(server, path), "metadata": stored})
    array, read = _array(spec), functools.partial(_read, server, spec)
    return Source(array.shape, array.dtype.numpy_dtype, read, *zarr.geometry(attributes(path), stored, level))


def _n5(server: str, path: PurePosixPath, fetch: Fetch) -> Source | None:
    from stc.io.readers import n5

    for node in (path, path / "s0"):
        if "dimensions" in (own := fetch(node / "attributes.json")):
            chain = [{}, *(fetch(group / "attributes.json") for group in node.parents[:ABOVE][::-1]), own]
            spec = json.dumps(n5.spec_of(own, _store(server, node)))
            return n5.source_of(_array(spec), functools.partial(_read, server, spec), chain, node.name)
    return None


def _store(server: str, folder: PurePosixPath) -> dict[str, str]:
    return {"driver": "http", "base_url": server, "path": f"{str(folder).rstrip('/')}/"}


@functools.cache
def _context() -> Any:
    import tensorstore

    return tensorstore.Context({"cache_pool": {"total_bytes_limit": CACHE}, "http_request_retries": RETRIES})


def _description(server: str, file: PurePosixPath) -> dict[str, Any]:
    """Returns a JSON object, which is empty if the file is none or is not there."""
    import tensorstore

    store = tensorstore.KvStore.open(_store(server, file.parent), context=_context()).result()
    try:
        content = store.read(file.name).result().value
    except (ValueError, OSError) as error:
        if str(error).startswith(ABSENT):
            return {}
        raise InputError(_failure(error)) from None
    try:
        return dict(parse_json(content))
    except (TypeError, ValueError):  # some servers answer any path with a page
        return {}


@functools.cache
def _array(spec: str) -> Any:
    """Returns it in NumPy's order of axes. `spec` is JSON, so that a source pickles."""
    from stc.io.readers.volumes import open_array

    settings = json.loads(spec) | {"recheck_cached_data": "open"}
    array = open_array(settings, _context())
    return array.T if settings["driver"].startswith("zarr") else array


def _read(server: str, spec: str, index: Index) -> np.ndarray:
    when, message = _failures.get(server, (-PAUSE, ""))
    if time.monotonic() < when + PAUSE:
        raise InputError(message)
    try:
        return _array(spec)[index].read().result()
    except (ValueError, OSError) as error:
        if not str(error).startswith(("UNAVAILABLE", "ABORTED", "DEADLINE_EXCEEDED")):
            raise
        _failures[server] = time.monotonic(), _failure(error)
        raise InputError(_failure(error)) from None


def _failure(error: Exception) -> str:
    cause = re.sub(r" ?\[.*", "", " ".join(str(error).split()))[-120:]
    return (
        f"the server does not answer ({cause}). Check the address, and run the same command again to go on."
    )
