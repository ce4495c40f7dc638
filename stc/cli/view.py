"""`stc-view`: opens a result in napari, ready to proofread."""

import os
import sys
from typing import NoReturn

from stc.cli.learn import open_session, result_parser
from stc.cli.messages import reported, set_up_logging
from stc.errors import InputError
from stc.extras import require


def main() -> NoReturn:
    given = result_parser("stc-view", __doc__).parse_args()
    set_up_logging()

    def view() -> None:
        napari = require("napari", "napari")
        session = open_session(given)
        if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"} & {*os.environ}:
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

    sys.exit(reported(view))
