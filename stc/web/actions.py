"""What the page may ask and do, as plain functions from JSON to JSON. A place is a page, y and x."""

import inspect
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from stc.api.history import described
from stc.api.session import TO_REVIEW
from stc.api.team import Team, View
from stc.errors import InputError
from stc.export.precomputed import offset_of
from stc.proofreading.corrections import MERGE, SPLIT, Correction, Point
from stc.proofreading.learning import NOTHING
from stc.proofreading.synapse_steps import mark_synapse, points_of, reject_synapse
from stc.proofreading.wiring import NO_CHANNEL, predicts_synapses
from stc.web.links import EDITOR, OWNER, VIEWER, Links, Person
from stc.web.volumes import Volumes

Json = dict[str, Any]

MOST_POINTS, LISTED = 200, 100  # on one side of a split; and rows of the history or of the neurons
READING, WRITING = (
    ("state", "neuron", "neurons"),
    ("merge", "split", "note", "synapse", "reject", "undo", "learn", "ask"),
)
ALLOWED = {VIEWER: READING, EDITOR: (*READING, *WRITING), OWNER: (*READING, *WRITING, "invite", "withdraw")}


class Actions:
    """Those of one person."""

    def __init__(self, person: Person, team: Team, volumes: Volumes, links: Links) -> None:
        self._person, self._team, self._volumes, self._links = person, team, volumes, links
        self._session = team.session

    def run(self, name: str, arguments: Any) -> Json:
        """Checks the arguments against the annotations of the action of that name, and runs it."""
        action: Callable[..., Json] = getattr(self, name)
        try:
            given = inspect.signature(action).bind(**arguments).arguments
            for key, value in given.items():
                if not isinstance(value, action.__annotations__[key]):
                    raise TypeError(f"{key} has the wrong type")
        except TypeError as error:
            raise InputError(f"That is no request to {name}: {error}.") from None
        return action(**given)

    def state(self, seen: int = 0) -> Json:
        """Returns the revision, and if that is a new one also all that the page shows of the whole result."""
        view = self._team.view
        if seen == view.revision:
            return {"revision": seen}
        standing, frame = view.proofreader.standing, self._volumes.frame
        history = [
            {
                "index": index,
                "text": described(each, view.proofreader, frame),
                "time": each.time,
                "place": None if each.lesson else self._session.place_of(each.a[0]),
                "may_undo": self._person.role == OWNER or each.author == self._person.name,
            }
            for index, each in enumerate(standing[-LISTED:], max(len(standing) - LISTED, 0))
        ]
        return {
            "revision": view.revision,
            "person": asdict(self._person),
            "guests": [*map(asdict, self._links.guests)] if self._person.role == OWNER else [],
            "offset": offset_of(frame),
            "is_linked": self._volumes.is_linked,
            "unit": "µm³" if frame.is_stated else "voxels",
            "history": history[::-1],
        }

    def neuron(self, place: list) -> Json:
        """Returns the neuron at a place with its partners, each with the synapses between them."""
        view, point = self._team.view, self._point(place)
        label = view.proofreader.id_near(point)
        neurons = self._volumes.neurons(view, 0 if self._volumes.is_linked else place[0])
        if label not in neurons:
            raise InputError("There is no neuron at that place.")
        return self._row(neurons[label]) | {
            "partners": self._partners(view, label) if self._volumes.is_linked else []
        }

    def neurons(self, page: int, text: str = "") -> Json:
        """Returns the largest neurons whose id, name or type holds a text."""
        self._point([page, 0, 0])
        found = self._volumes.neurons(self._team.view, 0 if self._volumes.is_linked else page).values()
        wanted = (n for n in found if text.casefold() in f"{n.id} {n.notes.name} {n.notes.type}".casefold())
        return {"neurons": [*map(self._row, sorted(wanted, key=lambda n: -n.size)[:LISTED])]}

    def merge(self, seen: int, a: list, b: list) -> Json:
        return self._add(seen, Correction(MERGE, self._points(a), self._points(b)))

    def split(self, seen: int, a: list, b: list) -> Json:
        return self._add(seen, Correction(SPLIT, self._points(a), self._points(b)))

    def note(
        self,
        seen: int,
        place: list,
        name: str | None = None,
        type: str | None = None,
        finished: bool | None = None,
    ) -> Json:
        point = self._point(place)
        return self._step(seen, [point], lambda each: each.annotate(point, name, type, finished))

    def synapse(self, seen: int, a: list, b: list) -> Json:
        pre, post = self._points(a)[0], self._points(b)[0]
        return self._step(seen, [pre, post], lambda each: mark_synapse(each, pre, post))

    def reject(self, seen: int, place: list) -> Json:
        point = self._point(place)
        return self._step(seen, [point], lambda each: reject_synapse(each, point))

    def undo(self, seen: int, index: int | None = None) -> Json:
        return {"text": self._team.take_back(self._person.name, seen, index, self._person.role == OWNER)}

    def learn(self, seen: int) -> Json:
        return self._step(seen, [], lambda _: TO_REVIEW if self._session.learn_from_answers() else NOTHING)

    def ask(self, page: int, about: list | None = None, of_synapses: bool = False) -> Json:
        """Returns the two places of a question with their labels, or a text if there is none."""
        self._point([page, 0, 0])
        view, point = self._team.view, None if about is None else self._point(about)
        if of_synapses and not predicts_synapses(view.proofreader.volume.project):
            raise InputError(NO_CHANNEL)
        pair, text = self._team.question(self._person.name, page, point, of_synapses)
        if not pair:
            return {"text": "Nothing here is doubtful enough to ask."}
        labels = [str(view.proofreader.id_near(each)) for each in pair]
        return {
            "places": [*map(self._session.place_of, pair)],
            "labels": labels,
            "seen": view.revision,
            "text": text,
        }

    def invite(self, name: str, may_edit: bool = True) -> Json:
        return {"secret": self._links.give(name.strip(), EDITOR if may_edit else VIEWER)}

    def withdraw(self, name: str) -> Json:
        self._links.withdraw(name)
        return {"text": f"The link of {name} no longer works."}

    def _add(self, seen: int, correction: Correction) -> Json:
        return self._step(seen, [*correction.points], lambda each: each.add(correction))

    def _step(self, seen: int, points: list[Point], action: Callable[[Any], str | None]) -> Json:
        return {"text": self._team.step(self._person.name, seen, points, action)}

    def _row(self, neuron: Any) -> Json:
        """An id is sent as text, since JavaScript's numbers hold only 53 bits."""
        return {
            "id": str(neuron.id),
            "size": neuron.size,
            "place": self._session.place_of(neuron.point),
            **vars(neuron.notes),
        }

    def _partners(self, view: View, label: int) -> list[Json]:
        found, neurons = self._volumes.synapses(view), self._volumes.neurons(view, 0)
        places: dict[tuple[int, bool], list[Any]] = {}
        for row, (pre, post) in enumerate(view.proofreader.volume.project.public_ids(found.neurons).tolist()):
            if label in (pre, post) and {pre, post} <= neurons.keys():
                ends = [*map(self._session.place_of, points_of(view.proofreader, found, row))]
                places.setdefault((post, True) if pre == label else (pre, False), []).append(ends)
        counts = Counter({key: len(each) for key, each in places.items()})
        return [
            self._row(neurons[key[0]]) | {"receives": key[1], "synapses": places[key]}
            for key, _ in counts.most_common()
        ]

    def _points(self, places: list) -> tuple[Point, ...]:
        if not 0 < len(places) <= MOST_POINTS:
            raise InputError(f"Give 1 to {MOST_POINTS} places on each side.")
        return tuple(dict.fromkeys(map(self._point, places)))

    def _point(self, place: Any) -> Point:
        shape = self._volumes.frame.shape
        is_place = isinstance(place, list) and len(place) == 3 and all(type(each) is int for each in place)
        if not is_place or not all(0 <= each < side for each, side in zip(place, shape, strict=True)):
            raise InputError("That lies outside the image.")
        return self._session.sections[place[0]], place[1], place[2]
