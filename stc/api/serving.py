"""A web server that shows one exported result in Neuroglancer. It only reads, and only what that needs."""

import importlib.util
import ipaddress
import itertools
import json
import mimetypes
import re
import shutil
import socket
import socketserver
import time
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urlsplit

import numpy as np

from stc.errors import InputError
from stc.export import precomputed
from stc.export.shape_files import PRECOMPUTED
from stc.io.texts import read_json

LOOPBACK = "127.0.0.1"
# The viewer in Neuroglancer's Python package starts only under such a path, and shows an error until it can
# listen for events. It takes its state from the address, so none need come.
VIEWER, EVENTS, HEARTBEAT = "v/stc", "/events/stc", 15.0  # the last in seconds
SHOWN = 8  # neurons whose meshes are shown at first
PANEL = 800  # px of the screen that the section is to fill
TYPES = {".js": "text/javascript", ".wasm": "application/wasm"}  # Windows takes these from its registry


class Server(socketserver.ThreadingTCPServer):
    """`stem` names the volume that its address opens. Port 0 is any free one."""

    daemon_threads, request_queue_size = True, 64

    def __init__(self, result: Path, stem: str, host: str = LOOPBACK, port: int = 0) -> None:
        self.roots = {PRECOMPUTED: (result.resolve() / PRECOMPUTED), VIEWER: _client()}
        self.stem, self.address_family = stem, socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except (OSError, OverflowError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(
                f"Cannot listen on {host}:{port}: {cause}. Choose another --host or --port."
            ) from None
        bound = ipaddress.ip_address(str(self.server_address[0]))
        name = socket.gethostname() if bound.is_unspecified else f"[{host}]" if ":" in host else host
        self.is_local, self.url = bound.is_loopback, f"http://{name}:{self.server_address[1]}/"

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A browser drops the requests that it no longer needs."""


class _Handler(BaseHTTPRequestHandler):
    """It has no method that writes, so any such request gets "not implemented"."""

    server: Server
    timeout = 60

    def do_GET(self) -> None:
        host, path = self.headers.get("Host", ""), unquote(urlsplit(self.path).path)
        # Another site's name may be made to point here, and its pages could then read the result.
        if not re.fullmatch(r"[\w.:\[\]-]+", host) or (self.server.is_local and not _is_local(host)):
            self.send_error(HTTPStatus.FORBIDDEN)
        elif path == "/":
            state = json.dumps(view_of(self.server.roots[PRECOMPUTED], self.server.stem, f"http://{host}"))
            self._answer(HTTPStatus.FOUND, 0, Location=f"/{VIEWER}/index.html#!{quote(state)}")
        elif path == EVENTS:
            self._keep_open()
        elif file := self._file(path):
            kind = TYPES.get(file.suffix) or mimetypes.guess_type(file.name)[0]
            kind = kind if kind and path.startswith(f"/{VIEWER}/") else "application/octet-stream"
            with file.open("rb") as content:
                if self._answer(HTTPStatus.OK, file.stat().st_size, **{"Content-Type": kind}):
                    shutil.copyfileobj(content, self.wfile)
        elif (listed := re.fullmatch(rf"(.*/)([0-9]+){precomputed.MANIFEST}", path)) and self._file(
            f"{listed[1]}{listed[2]}.bin"
        ):
            manifest = precomputed.manifest_of(int(listed[2]))  # a result from Windows has none
            if self._answer(HTTPStatus.OK, len(manifest)):
                self.wfile.write(manifest)
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    do_HEAD = do_GET

    def log_message(self, *_: Any) -> None:
        """There are thousands of requests."""

    def _keep_open(self) -> None:
        """Until a write fails, as the tab was closed."""
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", "text/event-stream")
        self.end_headers()
        while self.command == "GET":
            self.wfile.write(b":\n\n")
            time.sleep(HEARTBEAT)

    def _file(self, path: str) -> Path | None:
        """None for all that lies outside the two folders, also by way of a link."""
        name = next((name for name in self.server.roots if path.startswith(f"/{name}/")), "")
        rest = path.removeprefix(f"/{name}/")
        if not (root := self.server.roots.get(name)) or re.search(r"[\\\0]|^/|^\w:", rest):
            return None
        try:
            file = (root / rest).resolve()
            return file if file.is_relative_to(root) and file.is_file() else None
        except (OSError, RuntimeError, ValueError):
            return None

    def _answer(self, status: HTTPStatus, length: int, **headers: str) -> bool:
        """Returns whether a body is to follow."""
        self.send_response(status)
        # An export replaces files under their names, so the browser must keep none.
        fixed = {
            "Content-Length": str(length),
            "Cache-Control": "no-store",
            "X-Content-Type-Options": "nosniff",
        }
        for name, value in (fixed | headers).items():
            self.send_header(name, value)
        self.end_headers()
        return self.command == "GET"


def view_of(volumes: Path, stem: str, address: str) -> dict[str, Any]:
    """Neuroglancer's state: the middle section, with the largest neurons in 3D and their table beside it."""
    folder, url = volumes / stem, f"precomputed://{address}/{PRECOMPUTED}/{quote(stem)}"
    scales = read_json(folder / precomputed.IMAGE / "info")["scales"]
    resolution, size = np.array(scales[0]["resolution"]), np.array(scales[0]["size"])
    coarsest = precomputed.opened(folder / precomputed.IMAGE, len(scales) - 1)
    low, high = np.percentile(coarsest[size[2] // 2].read().result(), [0.1, 99.9]).tolist()
    table = read_json(folder / precomputed.NEURONS / precomputed.TABLE / "info").get("inline", {})
    meshed = (
        n
        for n in table.get("ids", ())
        if (folder / precomputed.NEURONS / precomputed.files_of(n)[0]).exists()
    )
    largest = [*itertools.islice(meshed, SHOWN)]
    image = {"type": "image", "name": "image", "source": f"{url}/{precomputed.IMAGE}"}
    if high - low > 1e-3:
        ends = [low, high] if coarsest.dtype.numpy_dtype.kind == "f" else [int(low), int(high) + 1]
        image["shaderControls"] = {"normalized": {"range": ends}}  # type: ignore[assignment]
    neurons = {"type": "segmentation", "name": "neurons", "source": f"{url}/{precomputed.NEURONS}"}
    widths = size * resolution / resolution.min()  # Neuroglancer's scales count in the finest step
    return {
        "dimensions": {
            axis: [step / 1e9, "m"] for axis, step in zip("xyz", resolution.tolist(), strict=True)
        },
        "position": (scales[0]["voxel_offset"] + size // 2 + 0.5).tolist(),
        "crossSectionScale": float(widths[:2].max()) / PANEL,
        "projectionScale": 1.5 * float(np.linalg.norm(widths)),
        "projectionOrientation": [0.42, 0.17, -0.08, 0.89],
        "layers": [image, neurons | {"segments": largest, "notSelectedAlpha": 0.15, "tab": "segments"}],
        "layout": "xy-3d" if largest else "xy",
        "showSlices": False,
        "showAxisLines": False,
        "selectedLayer": {"layer": "neurons", "visible": bool(table)},
    }


def _is_local(host: str) -> bool:
    try:
        name = urlsplit(f"//{host}").hostname or ""
        return name == "localhost" or ipaddress.ip_address(name).is_loopback
    except ValueError:
        return False


def _client() -> Path:
    """The package's own server is not used, so it is not imported either."""
    if not (found := importlib.util.find_spec("neuroglancer")) or not found.origin:
        raise InputError("Neuroglancer is not installed. Run: pip install neuroglancer")
    return Path(found.origin).resolve().parent / "static" / "client"
