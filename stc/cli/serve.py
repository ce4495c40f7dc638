"""`stc-serve`: shows a result in Neuroglancer, after bringing its export up to date."""

import logging
import sys
import webbrowser
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from stc.cli.results import has_screen, opened, result_parser, run_command
from stc.errors import InputError

log = logging.getLogger(__name__)


def main() -> NoReturn:
    parser = result_parser("stc-serve", __doc__, movable=("input", "raw", "mask"))
    parser.add_argument(
        "--host", default="127.0.0.1", help="the address to listen on (default: this machine only)"
    )
    parser.add_argument("--port", type=int, default=0, help="default: any free one")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")
    given = parser.parse_args()

    def serve() -> None:
        from stc.api.exporting import exported_stems
        from stc.api.serving import Server

        stems = exported_stems(finished := opened(given))
        wanted = [stem for stem in stems if given.file is None or stem in (given.file, Path(given.file).stem)]
        if not wanted:
            raise InputError(f"{given.result} has no volume {given.file}. Choose from {', '.join(stems)}.")
        with (
            Server(finished.folder, wanted[0], given.host, given.port) as server,
            suppress(KeyboardInterrupt),
        ):
            if not server.is_local:
                log.warning("Anyone who reaches this port can see the result. There is no password.")
            print(f"Open {server.url} in a browser. Ctrl-C ends the server.", flush=True)
            if sys.stdout.isatty() and server.is_local and not given.no_browser and has_screen():
                webbrowser.open(server.url)
            server.serve_forever()

    sys.exit(run_command(serve))
