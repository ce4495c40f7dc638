"""`stc-view`: opens a result in napari, ready to proofread."""

import sys
from typing import NoReturn

from stc.cli.results import has_screen, opened, result_parser, run_command
from stc.errors import InputError
from stc.extras import require


def main() -> NoReturn:
    given = result_parser("stc-view", __doc__).parse_args()

    def view() -> None:
        from stc.api.session import Session

        napari = require("napari", "napari")
        session = Session(opened(given))
        if not has_screen():
            raise InputError("There is no screen to show napari on. Use a desktop, or ssh -X.")
        try:
            from stc.napari.panel import Panel
        except ImportError as error:
            raise InputError(f"napari finds no Qt ({error}). Run: pip install pyqt6") from None
        viewer = napari.Viewer(title=f"stc: {given.result}")
        panel = Panel(viewer)
        viewer.window.add_dock_widget(panel, name="stc")
        panel.show_session(session)
        napari.run()

    sys.exit(run_command(view))
