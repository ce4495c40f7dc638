"""The dock widget: buttons, keys and mouse gestures, each of which calls the session."""

import functools
import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import napari
import numpy as np
from qtpy.QtCore import QEvent, Qt
from qtpy.QtWidgets import (
    QApplication,
    QButtonGroup,
    QCheckBox,
    QFileDialog,
    QGridLayout,
    QGroupBox,
    QLabel,
    QProgressBar,
    QPushButton,
    QScrollArea,
    QSpinBox,
    QVBoxLayout,
    QWidget,
)

from stc.api.exporting import checked_choice, export
from stc.api.learning import Learnt
from stc.api.neurons import Neuron
from stc.api.segment_array import segment
from stc.api.session import Session
from stc.api.stored_result import StoredResult
from stc.cli.learn import learn_with
from stc.errors import InputError
from stc.jobs import engines
from stc.napari.background import Background
from stc.napari.form import Form
from stc.napari.layers import Layers
from stc.napari.neurons import CLICK, Neurons, Table, clicks_on_surface
from stc.progress import Progress
from stc.proofreading.corrections import (
    CLEFT,
    INTERIOR,
    MEMBRANE,
    MERGE,
    MITOCHONDRION,
    NO_ORGANELLE,
    REDRAW,
    SPLIT,
    WIDEST_BRUSH,
)

SHOWN_NOTICES = 3
LOOK = "look"
TOOLS = {
    LOOK: ("Look", "L", "Click a neuron to pick it. Drag to move, and scroll to zoom."),
    MERGE: ("Merge", "M", "Click two neurons, or draw a stroke through several."),
    SPLIT: ("Split", "S", "Click or draw on one side, and then on the other."),
    REDRAW: ("Redraw", "W", "Start inside a neuron, and draw over what belongs to it."),
    MEMBRANE: ("Paint membrane", "B", "Draw along a membrane."),
    INTERIOR: ("Paint interior", "I", "Draw inside a neuron."),
    MITOCHONDRION: ("Paint mitochondrion", "G", "Draw inside a mitochondrion that was missed."),
    CLEFT: ("Paint cleft", "C", "Draw along a synaptic cleft."),
    NO_ORGANELLE: ("Paint neither", "X", "Draw on what only looks like a mitochondrion or a cleft."),
}

log = logging.getLogger(__name__)


class Panel(QWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        # napari hands a plugin a proxy, whose layers are not the very objects of its list.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.session: Session | None = None
        self.layers: Layers | None = None
        self.buttons: dict[str, QPushButton] = {}
        self.tool, self.is_busy, self._background = LOOK, False, Background()
        self._background.progressed.connect(self._progressed)
        self._background.warned.connect(self._notice)
        self._keys: dict[str, QPushButton] = {}
        self._notices: list[str] = []  # of the job whose result is shown next
        self.form, self.bar, self.status = Form(self.viewer), QProgressBar(), QLabel()
        self.of_picked, self.radius = QCheckBox("Only of the picked neuron"), QSpinBox()
        self.radius.setRange(0, WIDEST_BRUSH)
        self.radius.setValue(3)
        self.radius.setPrefix("Redraw's radius: ")
        self.dock: Neurons | None = None
        self._is_panning = False
        self.status.setTextFormat(Qt.TextFormat.PlainText)
        self.status.setWordWrap(True)
        self.status.setMinimumHeight(60)
        self.status.setAlignment(Qt.AlignmentFlag.AlignTop)
        self._lay_out()
        self.viewer.mouse_drag_callbacks.append(self._drag)
        self.viewer.mouse_drag_callbacks.append(clicks_on_surface(self._go_to))
        self.viewer.dims.events.current_step.connect(self._update)
        self.viewer.dims.events.ndisplay.connect(self._show_surface)
        self.viewer.layers.selection.events.active.connect(self._update)
        application: Any = QApplication.instance()
        if application:
            application.aboutToQuit.connect(self._background.cancel)
        self.status.setText("Segment the open image, or open a result.")
        self._update()

    def hideEvent(self, event: Any) -> None:
        """Puts the tool away, as a panel that is not seen must not turn drags into corrections."""
        self.tool = LOOK
        self._update()
        super().hideEvent(event)

    def changeEvent(self, event: Any) -> None:
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:  # how napari closes a panel
            self._background.cancel()
            if frame := self.dock and self.dock.parentWidget():
                frame.hide()
        super().changeEvent(event)

    def show_session(self, session: Session) -> None:
        old, self.layers = self.layers, None
        if old:
            old.remove()
        for layer in self.viewer.layers:
            layer.visible = False
        if self.session:
            self.session.close()
        self.session, layers = session, Layers(self.viewer, session)
        for holder in (self.viewer, *layers.all):  # a layer's own keys would come first
            holder.bind_key("Space", self._pan, overwrite=True)
            for key, button in self._keys.items():
                holder.bind_key(key, _pressing(self, button), overwrite=True)
        self.dock = self.dock or self._docked()
        self.viewer.reset_view()
        self.dock.show_session(session, layers)
        self.layers = layers
        self.form.link.setChecked(session.proofreader.linked)
        self._groups.insertWidget(len(self._editing), self._start)  # correcting now comes first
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
                "Correct", [*tools[:4], ("Undo", "U", self._undo), ("Redo", "R", self._redo)], self.radius
            ),
            self._group(
                "Questions",
                [
                    ("Same", "Y", functools.partial(self._answer, True)),
                    ("Different", "D", functools.partial(self._answer, False)),
                    ("Next question", "N", self._ask),
                    ("Other mark", "O", self._flip),
                ],
                self.of_picked,
            ),
            self._group(
                "Teach",
                [
                    *tools[4:],
                    ("Preview strokes", "P", self._preview),
                    ("Learn from answers", "A", self._learn_from_answers),
                    ("Section done", "K", self._mark),
                    ("Learn and segment", "", self._learn),
                ],
            ),
            self._group("Keep", [("Save labels", "", self._save), ("Export", "", self._export)]),
        ]
        exclusive = QButtonGroup(self)
        for name, _, _ in tools:
            self.buttons[name].setCheckable(True)
            exclusive.addButton(self.buttons[name])
        self.buttons["Section done"].setCheckable(True)
        self.buttons["Cancel"] = QPushButton("Cancel")
        self.buttons["Cancel"].clicked.connect(self._background.cancel)
        groups, scrolled = QWidget(), QScrollArea()
        self._groups, outer = QVBoxLayout(groups), QVBoxLayout(self)
        for group in (self._start, *self._editing):
            self._groups.addWidget(group)
        self._groups.setContentsMargins(0, 0, 0, 0)
        self._groups.addStretch()
        scrolled.setWidget(groups)
        scrolled.setWidgetResizable(True)
        scrolled.setMinimumWidth(groups.sizeHint().width() + 40)
        for widget in (scrolled, self.bar, self.buttons["Cancel"], self.status):
            outer.addWidget(widget)

    def _docked(self) -> Neurons:
        def guarded(action: Callable[..., None]) -> Callable[..., None]:
            return lambda *given: None if self.is_busy else self._guarded(lambda: action(*given))

        dock = Neurons(Table(guarded(self._annotate)), self.viewer, self._guarded)
        dock.scene.mouse_drag_callbacks.append(clicks_on_surface(self._go_to))
        dock.rows.clicked.connect(guarded(lambda index: self._visit(dock.table.neurons[index.row()])))
        dock.history.clicked.connect(guarded(lambda index: self._go_to_step(index.row())))
        dock.take_back.clicked.connect(guarded(lambda *_: self._take_back(dock.history.currentRow())))
        self.viewer.window.add_dock_widget(dock, name="Neurons", area="bottom")
        return dock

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
        except Exception as error:
            log.exception("A step has failed.")
            self.status.setText(f"That failed, with {type(error).__name__}: {error}")
        self._update()

    def _update(self, _: Any = None) -> None:
        self._start.setEnabled(not self.is_busy)
        for group in self._editing:
            group.setEnabled(bool(self.session) and not self.is_busy)
        for widget in (self.bar, self.buttons["Cancel"]):
            widget.setVisible(self.is_busy)
        self.buttons[TOOLS[self.tool][0]].setChecked(True)
        is_free = self.tool == LOOK or self._is_panning or self.viewer.dims.ndisplay == 3
        self.viewer.scene.camera.mouse_pan = is_free
        if self.session and self.layers:
            self.buttons["Section done"].setChecked(self.session.is_done(self.layers.page))
        if self.dock and self.layers:
            self.dock.follow_page()

    def _do(self, action: Callable[[Session, int], str]) -> None:
        """Runs a quick action on the page in view."""
        assert self.session and self.layers
        try:
            self.status.setText(action(self.session, self.layers.page))
        finally:
            self.layers.refresh()

    def _change(self, action: Callable[[Session, int], str]) -> None:
        """Runs an action that may change the labels, the notes or the picked neuron."""
        assert self.dock
        self._do(action)
        self.dock.follow()

    def _show_surface(self, _: Any = None) -> None:
        if self.dock:
            self.dock.show_surface_in(self.viewer)
        self._update()

    def _in_background(self, text: str, task: Callable[[], Any], then: Callable[[Any], None]) -> None:
        def ended(outcome: Callable[[], Any]) -> None:
            self.is_busy = False
            self._guarded(lambda: then(outcome()))

        self.is_busy = True
        self._progressed(Progress(text))
        self._background.start(task, ended)

    def _progressed(self, now: Progress) -> None:
        self.bar.setRange(0, now.total)
        self.bar.setValue(now.done)
        self.status.setText(now.text)

    def _notice(self, text: str) -> None:
        """Keeps a line to show when the task is over."""
        self._notices[:] = [*self._notices, text][-SHOWN_NOTICES:]

    def _segment(self) -> None:
        if self.session:
            self.session.file.release()
        self._in_background("Segmenting", functools.partial(segment, *self.form.read()), self._show_folder)

    def _open(self) -> None:
        if folder := QFileDialog.getExistingDirectory(self, "An output folder of stc-infer"):
            self._show_folder(Path(folder))

    def _show_folder(self, folder: Path) -> None:
        if self.session:
            self.session.file.release()  # it may be the same result
        self._in_background("Opening", lambda: Session(StoredResult.open(folder)), self.show_session)

    def _choose(self, tool: str) -> None:
        assert self.session
        self.tool, self.session.pending = tool, ()
        if self.layers and tool not in (MEMBRANE, INTERIOR):
            self.layers.show_preview(None)
        self._do(lambda *_: TOOLS[tool][2])

    def _pan(self, _: Any) -> Iterator[None]:
        """Lets the mouse pan while the space bar is held, as with napari's own tools."""
        self._is_panning = True
        self._update()
        yield
        self._is_panning = False
        self._update()

    def _drag(self, viewer: Any, event: Any) -> Iterator[None]:
        layers, is_napari_s = self.layers, event.modifiers or self._is_panning or viewer.dims.ndisplay != 2
        if is_napari_s or self.is_busy or not layers or event.button != 1 or not self.isVisible():
            return
        places, pressed, tool = [layers.labels.world_to_data(event.position)], np.array(event.pos), self.tool
        yield
        while event.type == "mouse_move":
            if tool != LOOK:
                places.append(layers.labels.world_to_data(event.position))
                layers.show_marks(places)
            yield
        if tool != LOOK:
            self._guarded(
                lambda: self._change(lambda session, _: session.gesture(tool, places, self.radius.value()))
            )
        elif abs(event.pos - pressed).max() <= CLICK:
            self._guarded(lambda: self._change(lambda session, _: session.pick(places[0])))

    def _go_to(self, place: Any) -> None:
        if self.layers and place is not None:
            self.layers.go_to(np.rint(place))
            self.layers.show_marks(np.rint(place))

    def _visit(self, neuron: Neuron) -> None:
        assert self.session
        if neuron.id != self.session.picked_id:  # or a second click, to edit its name, would reload the list
            place = self.session.place_of(neuron.point)
            self._change(lambda session, _: session.pick(place))
            self._go_to(place)

    def _annotate(self, neuron: Neuron, notes: dict[str, Any]) -> None:
        self._change(lambda session, _: session.annotate(neuron.point, **notes))

    def _go_to_step(self, index: int) -> None:
        assert self.session
        self._go_to(self.session.place_of_step(index))

    def _take_back(self, index: int) -> None:
        assert self.session
        if index < 0:
            raise InputError("Choose a correction in the history first.")
        self._in_background("Taking it back", functools.partial(self.session.take_back, index), self._moved)

    def _moved(self, text: str) -> None:
        """Shows the outcome of a step, and goes to its place, which may lie out of view."""
        assert self.session and self.layers
        self._change(lambda *_: text)
        self._go_to(self.session.changed and self.session.place_of(self.session.changed))

    def _ask(self) -> None:
        assert self.session and self.layers
        layers = self.layers
        ask = functools.partial(self.session.ask, layers.page, self.of_picked.isChecked())

        def show(text: str) -> None:
            self._do(lambda *_: text)
            layers.go_to_marks()

        self._in_background("Looking for a question", ask, show)

    def _answer(self, same: bool) -> None:
        self._change(lambda session, _: session.answer(same))
        self._ask()

    def _flip(self) -> None:
        assert self.layers
        self.layers.flip()

    def _undo(self) -> None:
        assert self.session
        self._moved(self.session.undo())

    def _redo(self) -> None:
        assert self.session
        self._moved(self.session.redo())

    def _mark(self) -> None:
        self._change(Session.mark)

    def _preview(self) -> None:
        assert self.session and self.layers
        session, layers, middle = self.session, self.layers, self.layers.middle

        def work() -> Any:
            from stc.api.previewing import preview  # it loads Lightning, which takes seconds

            return preview(session, middle)

        def show(found: Any) -> None:
            layers.show_preview(found)
            self.status.setText("This is only a preview. Paint more and preview again, or Learn and segment.")

        self._in_background("Learning from the strokes", work, show)

    def _learn_from_answers(self) -> None:
        assert self.session
        self._in_background("Learning from the answers", self.session.learn, self._moved)

    def _save(self) -> None:
        assert self.session
        self._in_background("Saving", self.session.save, self.status.setText)

    def _export(self) -> None:
        assert self.session
        finished = self.session.finished
        done = f"Exported. To look at it, run: stc-serve {finished.folder}"
        self._in_background(
            "Exporting",
            lambda: export(finished, checked_choice(None, 0), engines.local),
            lambda _: self.status.setText(done),
        )

    def _learn(self) -> None:
        assert self.session

        def show(learnt: Learnt) -> None:
            self._notice(learnt.verdict)
            self._show_folder(learnt.folder)

        self._in_background("Training", functools.partial(learn_with, self.session), show)


def _pressing(panel: QWidget, button: QPushButton) -> Callable[[Any], None]:
    """Returns a key's callback that clicks a button. napari wants one with a name, which a partial lacks."""
    return lambda _: button.click() if panel.isVisible() else None
