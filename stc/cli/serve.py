"""`stc-serve`: shows a result in a browser, and with --edit lets several people proofread it there."""

import logging
import ssl
import sys
import webbrowser
from contextlib import suppress
from typing import NoReturn

from stc.cli.results import has_screen, opened, result_parser, run_command
from stc.errors import InputError

IN_THE_CLEAR = (
    "Others on this network can read the links as they travel. Use --certificate, or an SSH tunnel."
)

log = logging.getLogger(__name__)


def main() -> NoReturn:
    parser = result_parser("stc-serve", __doc__, movable=("input", "raw", "mask"))
    parser.add_argument(
        "--edit", action="store_true", help="proofread, and give colleagues links of their own"
    )
    parser.add_argument("--name", help="with --edit: the author of your corrections (default: your login)")
    parser.add_argument(
        "--host", default="127.0.0.1", help="the address to listen on (default: this machine only)"
    )
    parser.add_argument("--port", type=int, default=0, help="default: any free one")
    parser.add_argument("--certificate", help="a PEM file for https, with its key unless --key has that")
    parser.add_argument("--key", help="the PEM file of the certificate's key")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")
    given = parser.parse_args()

    def serve() -> None:
        from stc.api.session import Session
        from stc.web.server import Server

        tls, session = _tls(given.certificate, given.key), Session(opened(given), given.edit)
        if given.edit:
            session.file.claim()
        session.proofreader.author = given.name or session.proofreader.author
        server = Server(session, given.edit, given.host, given.port, tls)
        print(
            f"Open {server.url} in a browser. Keep this address secret. Ctrl-C ends the server.", flush=True
        )
        if not (server.is_local or tls):
            log.warning(IN_THE_CLEAR)
        is_at_desk = sys.stdout.isatty() and server.is_local and not given.no_browser and has_screen()
        with suppress(KeyboardInterrupt):
            server.serve(lambda: is_at_desk and webbrowser.open(server.url))
        session.close()

    sys.exit(run_command(serve))


def _tls(certificate: str | None, key: str | None) -> ssl.SSLContext | None:
    if not certificate:
        if key:
            raise InputError("--key goes with --certificate. Give both.")
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key)
    except OSError as error:
        raise InputError(
            f"{certificate}: {error.strerror}. Give a certificate and its key, as PEM files."
        ) from None
    return context
