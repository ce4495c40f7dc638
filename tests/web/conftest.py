import http.client
import json
import threading
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

from stc.api.session import Session
from stc.api.stored_result import StoredResult
from stc.web.server import Server
from tests.wired import wired

__all__ = ["wired"]


@contextmanager
def served(edits=True, port=0, tls=None):
    """A server of the folder `out` on loopback, whose owner is Ann."""
    session, started = Session(StoredResult.open(Path("out")), edits), threading.Event()
    session.proofreader.author = "Ann"
    server = Server(session, edits, port=port, tls=tls)
    thread = threading.Thread(target=server.serve, args=(started.set,), daemon=True)
    thread.start()
    started.wait()
    try:
        yield server
    finally:
        server.stop()
        thread.join()
        session.close()


def ask(url, path, body=None, **headers):
    """The status and the content of the answer. With a body, it is a POST as the page sends it."""
    parts = urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc)
    content = body if isinstance(body, bytes | None) else json.dumps(body)
    connection.request(
        "GET" if body is None else "POST",
        parts.path + path,
        content,
        {"Origin": f"http://{parts.netloc}"} | headers,
    )
    answer = connection.getresponse()
    found = answer.read()
    connection.close()
    return answer.status, json.loads(found) if path.startswith("api/") else found


def link_for(server, name, may_edit=True):
    secret = ask(server.url, "api/invite", {"name": name, "may_edit": may_edit})[1]["secret"]
    return f"{server.url.rsplit('/', 2)[0]}/{secret}/"


def revision(url):
    return ask(url, "api/state", {})[1]["revision"]
