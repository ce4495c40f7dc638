"""The dock widget: buttons, keys and mouse gestures, each of which calls the session."""

import functools
import threading
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Any

import napari
from napari.qt.threading import thread_worker
from qtpy.QtCore import QEvent, Qt
from qtpy.QtWidgets import (
    QApplication,
    QButtonGroup,
    QFileDialog,
    QGridLayout,
    QGroupBox,
    QLabel,
    QProgressBar,
    QPushButton,
    QVBoxLayout,
    QWidget,
)

from stc.api.children import Progress
from stc.api.finished import Finished
from stc.api.learning import learn
from stc.api.segment_array import segment
from stc.api.session import Session
from stc.errors import InputError
from stc.napari.form import Form
from stc.napari.layers import Layers
from stc.proofreading.corrections import INTERIOR, MEMBRANE, MERGE, SPLIT

SHOWN_NOTICES = 3
LOOK = "look"
TOOLS = {
    LOOK: ("Look", "L", "Drag to move, and scroll to zoom."),
    MERGE: ("Merge", "M", "Click two neurons, or draw a stroke through several."),
    SPLIT: ("Split", "S", "Click or draw on one side, and then on the other."),
    MEMBRANE: ("Paint membrane", "B", "Draw along a membrane."),
    INTERIOR: ("Paint interior", "I", "Draw inside a neuron."),
}

Task = Generator[Progress, None, Any]


class Panel(QWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        # napari hands a plugin a proxy, whose layers are not the very objects of its list.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.session: Session | None = None
        self.layers: Layers | None = None
        self.buttons: dict[str, QPushButton] = {}
        self.tool, self.is_busy, self._cancel = LOOK, False, threading.Event()
        self._keys: dict[str, QPushButton] = {}
        self._notices: list[str] = []  # of the job whose result is shown next
        self.form, self.bar, self.status = Form(self.viewer), QProgressBar(), QLabel()
        self.status.setTextFormat(Qt.TextFormat.PlainText)
        self.status.setWordWrap(True)
        self.status.setMinimumHeight(60)
        self.status.setAlignment(Qt.AlignmentFlag.AlignTop)
        self._lay_out()
        self.viewer.mouse_drag_callbacks.append(self._drag)
        self.viewer.dims.events.current_step.connect(self._update)
        self.viewer.layers.selection.events.active.connect(self._update)
        application: Any = QApplication.instance()
        if application:
            application.aboutToQuit.connect(self._cancel.set)
        self.status.setText("Segment the open image, or open a result.")
        self._update()

    def hideEvent(self, event: Any) -> None:
        """A panel that is not seen must not turn drags into corrections."""
        self.tool = LOOK
        self._update()
        super().hideEvent(event)

    def changeEvent(self, event: Any) -> None:
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:  # how napari closes a panel
            self._cancel.set()
        super().changeEvent(event)

    def show_session(self, session: Session) -> None:
        old, self.layers = self.layers, None
        if old:
            old.remove()
        for layer in self.viewer.layers:
            layer.visible = False
        if self.session:
            self.session.close()
        self.session, self.layers = session, Layers(self.viewer, session)
        for key, button in self._keys.items():
            for holder in (self.viewer, *self.layers.all):  # a layer's own keys would come first
                holder.bind_key(key, _pressing(button), overwrite=True)
        self.viewer.reset_view()
        self.status.setText("\n".join([*self._notices, session.notice]))
        self._notices.clear()
        self._update()

    def _lay_out(self) -> None:
        tools = [(name, key, functools.partial(self._choose, tool)) for tool, (name, key, _) in TOOLS.items()]
        self._start = self._group(
            "Segment", [("Segment", "", self._segment), ("Open result", "", self._open)], self.form
        )
        self._editing = [
            self._group(
                "Correct", [*tools[1:], ("Undo", "U", self._undo), ("Redo", "R", self._redo), tools[0]]
            ),
            self._group(
                "Questions",
                [
                    ("Same", "Y", functools.partial(self._answer, True)),
                    ("Different", "D", functools.partial(self._answer, False)),
                    ("Next question", "N", self._ask),
                    ("Other mark", "O", self._flip),
                ],
            ),
            self._group(
                "Keep",
                [
                    ("Section done", "K", self._mark),
                    ("Save labels", "", self._save),
                    ("Learn and segment", "", self._learn),
                ],
            ),
        ]
        exclusive = QButtonGroup(self)
        for name, _, _ in tools:
            self.buttons[name].setCheckable(True)
            exclusive.addButton(self.buttons[name])
        self.buttons["Section done"].setCheckable(True)
        self.buttons["Cancel"] = QPushButton("Cancel")
        self.buttons["Cancel"].clicked.connect(self._cancel.set)
        column = QVBoxLayout(self)
        for widget in (self._start, *self._editing, self.bar, self.buttons["Cancel"], self.status):
            column.addWidget(widget)
        column.addStretch()

    def _group(
        self, title: str, actions: list[tuple[str, str, Callable[[], None]]], above: QWidget | None = None
    ) -> QGroupBox:
        group = QGroupBox(title)
        grid = QGridLayout(group)
        if above:
            grid.addWidget(above, 0, 0, 1, 2)
        for index, (name, key, action) in enumerate(actions, 2):
            button = self.buttons[name] = QPushButton(f"{name} ({key})" if key else name)
            button.setFocusPolicy(Qt.FocusPolicy.NoFocus)  # the keys stay with the canvas
            button.clicked.connect(functools.partial(self._guarded, action))
            grid.addWidget(button, *divmod(index, 2))
            self._keys |= {key: button} if key else {}
        return group

    def _guarded(self, action: Callable[[], None], *_: Any) -> None:
        try:
            action()
        except (InputError, OSError) as error:
            self.status.setText(str(error))
        self._update()

    def _update(self, _: Any = None) -> None:
        self._start.setEnabled(not self.is_busy)
        for group in self._editing:
            group.setEnabled(bool(self.session) and not self.is_busy)
        for widget in (self.bar, self.buttons["Cancel"]):
            widget.setVisible(self.is_busy)
        self.buttons[TOOLS[self.tool][0]].setChecked(True)
        self.viewer.scene.camera.mouse_pan = self.tool == LOOK
        if self.session and self.layers:
            self.buttons["Section done"].setChecked(self.session.is_done(self.layers.page))

    def _do(self, action: Callable[[Session, int], str]) -> None:
        """A quick action on the page in view."""
        assert self.session and self.layers
        try:
            self.status.setText(action(self.session, self.layers.page))
        finally:
            self.layers.refresh()

    def _in_background(self, task: Task, then: Callable[[Any], None]) -> None:
        def progressed(step: Progress) -> None:
            self.bar.setRange(0, step.total)
            self.bar.setValue(step.done)
            self.status.setText(step.text)
            if step.lasting:
                self._notices[:] = [*self._notices, step.text][-SHOWN_NOTICES:]

        def ended(outcome: Callable[[], None]) -> None:
            self.is_busy = False
            self._guarded(outcome)

        def work() -> Task:
            return (yield from task)

        self._cancel.clear()
        self.is_busy = True
        self.bar.setRange(0, 0)
        connect = {
            "yielded": progressed,
            "returned": lambda result: ended(lambda: then(result)),
            "errored": lambda error: ended(functools.partial(_raise, error)),
        }
        thread_worker(work, connect=connect, start_thread=True)()

    def _segment(self) -> None:
        if self.session:
            self.session.file.release()
        self._in_background(segment(*self.form.read(), self._cancel), self._show_folder)

    def _open(self) -> None:
        if folder := QFileDialog.getExistingDirectory(self, "An output folder of stc-infer"):
            self._show_folder(Path(folder))

    def _show_folder(self, folder: Path) -> None:
        if self.session:
            self.session.file.release()  # it may be the same result
        self._in_background(_step("Opening", lambda: Session(Finished.open(folder))), self.show_session)

    def _choose(self, tool: str) -> None:
        assert self.session
        self.tool, self.session.pending = tool, ()
        self._do(lambda *_: TOOLS[tool][2])

    def _drag(self, viewer: Any, event: Any) -> Iterator[None]:
        layers = self.layers
        if self.tool == LOOK or self.is_busy or not layers or event.button != 1 or viewer.dims.ndisplay != 2:
            return
        places = [layers.labels.world_to_data(event.position)]
        yield
        while event.type == "mouse_move":
            places.append(layers.labels.world_to_data(event.position))
            layers.show_marks(places)
            yield
        self._guarded(lambda: self._do(lambda session, _: session.gesture(self.tool, places)))

    def _ask(self) -> None:
        assert self.session and self.layers
        layers, ask = self.layers, functools.partial(self.session.ask, self.layers.page)

        def show(text: str) -> None:
            self._do(lambda *_: text)
            layers.go_to_marks()

        self._in_background(_step("Looking for a question", ask), show)

    def _answer(self, same: bool) -> None:
        self._do(lambda session, _: session.answer(same))
        self._ask()

    def _flip(self) -> None:
        assert self.layers
        self.layers.flip()

    def _undo(self) -> None:
        self._do(lambda session, _: session.undo())

    def _redo(self) -> None:
        self._do(lambda session, _: session.redo())

    def _mark(self) -> None:
        self._do(Session.mark)

    def _save(self) -> None:
        assert self.session
        self._in_background(_step("Saving", self.session.save), self.status.setText)

    def _learn(self) -> None:
        assert self.session
        self._in_background(learn(self.session, self._cancel), self._show_folder)


def _step(text: str, work: Callable[[], Any]) -> Task:
    yield Progress(text)
    return work()


def _pressing(button: QPushButton) -> Callable[[Any], None]:
    """napari wants a function with a name, which a partial lacks."""
    return lambda _: button.click() if button.isVisible() else None


def _raise(error: Exception) -> None:
    raise error
