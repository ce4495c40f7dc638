"""The web server. Every address starts with a person's secret, and only its own page may write."""

import asyncio
import gzip
import importlib.util
import ipaddress
import json
import logging
import socket
import ssl
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http import HTTPStatus
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit

from tornado import httpserver, iostream, netutil, web

from stc.api.session import Session
from stc.api.team import Outdated, Team
from stc.errors import InputError
from stc.project.project import SCRATCH
from stc.web.actions import ALLOWED, READING, Actions
from stc.web.links import OWNER, VIEWER, Links, Person
from stc.web.volumes import Volumes

LOOPBACK = "127.0.0.1"
# The viewer in Neuroglancer's Python package starts only under such a path, and shows an error until it can
# listen for events. It takes its state from the address, so none need come.
NEUROGLANCER, EVENTS, HEARTBEAT = "v/stc", "events/stc", 15.0  # the last in seconds
LARGEST_REQUEST = 2**16  # bytes
RATE, BURST = 50, 500  # requests to act that one person may make in a second, and at once
TYPES = {".js": "text/javascript", ".wasm": "application/wasm"}  # Windows takes these from its registry
PAGE_POLICY = "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'"

log = logging.getLogger(__name__)


class Server:
    """Listens at once, and answers once `serve` runs. Port 0 is any free one."""

    def __init__(
        self,
        session: Session,
        edits: bool,
        host: str = LOOPBACK,
        port: int = 0,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self.team, self.edits, self._tls = Team(session), edits, tls
        self.volumes, self.client = Volumes(self.team), _client()
        try:
            self._sockets = netutil.bind_sockets(port, host)
        except (OSError, OverflowError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(
                f"Cannot listen on {host}:{port}: {cause}. Choose another --host or --port."
            ) from None
        self.links = Links(session.finished.folder / SCRATCH / "links.json" if edits else None)
        secret = (
            self.links.give(session.proofreader.author or OWNER, OWNER)
            if edits
            else self.links.give(VIEWER, VIEWER)
        )
        address, port = self._sockets[0].getsockname()[:2]
        bound = ipaddress.ip_address(address)
        name = socket.gethostname() if bound.is_unspecified else f"[{host}]" if ":" in host else host
        self.is_local, self.url = bound.is_loopback, f"{'https' if tls else 'http'}://{name}:{port}/{secret}/"
        # Steps and slow meshes wait in lines of their own, so that neither keeps a section from showing.
        self.readers, self.writer, self.mesher = (ThreadPoolExecutor(count) for count in (3, 1, 1))
        self._credit: dict[Person, tuple[float, float]] = {}
        self.stop: Callable[[], Any] = lambda: None

    def serve(self, started: Callable[[], Any] = lambda: None) -> None:
        """Answers until `stop` is called from another thread, or the user presses Ctrl-C."""
        asyncio.run(self._serve(started))

    def admits(self, person: Person) -> bool:
        """Tells whether one more request keeps that person within the limit of rate."""
        now = time.monotonic()
        credit, then = self._credit.get(person, (BURST, now))
        credit = min(credit + (now - then) * RATE, BURST)
        self._credit[person] = max(credit - 1, 0), now
        return credit >= 1

    async def _serve(self, started: Callable[[], Any]) -> None:
        secret, ours = r"/[^/]*", {"server": self}
        routes: list[Any] = [
            (f"{secret}/", _Start, ours),
            (rf"{secret}/page/(page\.\w+)", _File, {"path": Path(__file__).parent, **ours}),
            (f"{secret}/{NEUROGLANCER}/(.+)", _File, {"path": self.client, **ours}),
            (f"{secret}/{EVENTS}", _Events, ours),
            (f"{secret}/state/stc", _Ignored, ours),
            (rf"{secret}/(?:\d+/)?precomputed/[^/]+/(\w+)/(.+)", _Volume, ours),
            (rf"{secret}/api/(\w+)", _Action, ours),
            (".*", _Guarded, ours),
        ]
        application = web.Application(routes, log_function=lambda _: None)  # its log would hold the secrets
        server = httpserver.HTTPServer(application, ssl_options=self._tls, max_body_size=16 * LARGEST_REQUEST)
        server.add_sockets(self._sockets)
        loop, ended = asyncio.get_running_loop(), asyncio.Event()
        self.stop = lambda: loop.call_soon_threadsafe(ended.set)
        started()
        try:
            while not ended.is_set():
                with suppress(TimeoutError):  # on Windows, only a wait that ends can hear Ctrl-C
                    await asyncio.wait_for(ended.wait(), 0.5)
        finally:
            server.stop()
            await server.close_all_connections()
            for executor in (self.readers, self.writer, self.mesher):
                executor.shutdown(cancel_futures=True)


class _Refusal(web.HTTPError):
    def __init__(self, status: HTTPStatus, text: str) -> None:
        super().__init__(status)
        self.text = text


class _Guarded(web.RequestHandler):
    server: Server

    def initialize(self, server: Server) -> None:
        self.server = server

    def set_default_headers(self) -> None:
        self.set_header("Cache-Control", "no-store")
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Referrer-Policy", "same-origin")

    def prepare(self) -> None:
        self.secret = self.request.path.split("/")[1] if self.request.path.startswith("/") else ""
        # Another site's name may be made to point here.
        if self.server.is_local and not _is_local(self.request.host):
            raise _Refusal(HTTPStatus.FORBIDDEN, "This server answers only under localhost.")
        if not (person := self.server.links.person_with(self.secret)):
            raise _Refusal(
                HTTPStatus.FORBIDDEN, "This link is wrong, or has been withdrawn. Ask for a new one."
            )
        self.person = person

    def get(self, *_: Any) -> Any:
        raise _Refusal(HTTPStatus.NOT_FOUND, "There is no such file.")

    def compute_etag(self) -> None:
        """The browser keeps nothing, so a tag would only take time."""

    def write_error(self, status_code: int, **details: Any) -> None:
        error = details.get("exc_info", [None] * 2)[1]
        self.finish({"error": error.text if isinstance(error, _Refusal) else HTTPStatus(status_code).phrase})

    def log_exception(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        if not isinstance(error, web.HTTPError):
            log.error("A request has failed.", exc_info=error)

    async def run(self, executor: ThreadPoolExecutor, work: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return await asyncio.get_running_loop().run_in_executor(executor, work, *arguments)
        except InputError as error:
            raise _Refusal(
                HTTPStatus.CONFLICT if isinstance(error, Outdated) else HTTPStatus.BAD_REQUEST, str(error)
            ) from None


class _File(_Guarded, web.StaticFileHandler):
    get: Any = web.StaticFileHandler.get

    def initialize(self, server: Server, path: Path) -> None:  # type: ignore[override]
        self.server = server
        web.StaticFileHandler.initialize(self, str(path))

    def get_content_type(self) -> str:
        return TYPES.get(Path(str(self.absolute_path)).suffix) or super().get_content_type()


class _Start(_Guarded):
    async def get(self) -> None:
        volumes = self.server.volumes
        address = (
            f"{self.request.protocol}://{self.request.host}/{self.secret}/precomputed/{quote(volumes.stem)}"
        )
        state = await self.run(self.server.readers, volumes.state, address)
        if not self.server.edits:
            self.redirect(f"/{self.secret}/{NEUROGLANCER}/index.html#!{quote(json.dumps(state))}")
            return
        self.set_header("Content-Security-Policy", PAGE_POLICY)
        self.render("page.html", state=json.dumps(state), viewer=NEUROGLANCER, title=volumes.name)

    def get_template_path(self) -> str:
        return str(Path(__file__).parent)


class _Events(_Guarded):
    async def get(self) -> None:
        """Keeps the stream open until a write fails, as the tab was closed."""
        self.set_header("Content-Type", "text/event-stream")
        with suppress(iostream.StreamClosedError, asyncio.CancelledError):
            while True:
                self.write(":\n\n")
                await self.flush()
                await asyncio.sleep(HEARTBEAT)


class _Ignored(_Guarded):
    def post(self) -> None:
        """That viewer reports each change of its view, which is of no use here."""
        self.finish({"g": ""})


class _Volume(_Guarded):
    async def get(self, kind: str, name: str) -> None:
        def packed() -> bytes | None:
            content = self.server.volumes.file(kind, name)
            return gzip.compress(content, 1) if content and is_packed else content

        is_packed = kind != "image" and "gzip" in self.request.headers.get("Accept-Encoding", "")
        content = await self.run(self.server.mesher if name.endswith(".bin") else self.server.readers, packed)
        if content is None:
            raise _Refusal(HTTPStatus.NOT_FOUND, "There is no such file.")
        self.set_header("Content-Type", "application/octet-stream")
        if is_packed:
            self.set_header("Content-Encoding", "gzip")
        self.finish(content)


class _Action(_Guarded):
    async def post(self, name: str) -> None:
        server, request = self.server, self.request
        if request.headers.get("Origin") != f"{request.protocol}://{request.host}":
            raise _Refusal(HTTPStatus.FORBIDDEN, "Only this server's own page may ask that.")
        if name not in ALLOWED[OWNER]:
            raise _Refusal(HTTPStatus.NOT_FOUND, "There is no such action.")
        if name not in ALLOWED.get(self.person.role, ()):
            raise _Refusal(HTTPStatus.FORBIDDEN, "Your link does not allow that.")
        if len(request.body) > LARGEST_REQUEST:
            raise _Refusal(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, "That request is too large.")
        if not server.admits(self.person):
            raise _Refusal(HTTPStatus.TOO_MANY_REQUESTS, "Those are too many requests. Wait a moment.")
        try:
            arguments = json.loads(request.body)
        except (ValueError, RecursionError):
            raise _Refusal(HTTPStatus.BAD_REQUEST, "That request is not JSON.") from None
        actions = Actions(self.person, server.team, server.volumes, server.links)
        executor = server.readers if name in (*READING, "ask") else server.writer
        self.finish(await self.run(executor, actions.run, name, arguments))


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
