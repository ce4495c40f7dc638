"""These steps add the user's answers on synapses to a proofreader's corrections."""

from stc.errors import InputError
from stc.proofreading.corrections import DONE, NO_SYNAPSE, SYNAPSE, Correction, Point
from stc.proofreading.edits import SNAP
from stc.proofreading.proofreader import Proofreader
from stc.proofreading.wiring import check_linked
from stc.wiring.synapses import THRESHOLD, Synapses


def points_of(proofreader: Proofreader, found: Synapses, row: int) -> tuple[Point, Point]:
    """Returns a point in the presynaptic neuron of that candidate, and one in the other."""
    places = proofreader.volume_at(next(iter(proofreader.places)))[1]
    pre, post = ((places[z], y, x) for z, y, x in found.points[row].tolist())
    return pre, post


def mark_synapse(proofreader: Proofreader, pre: Point, post: Point) -> None:
    proofreader.check(Correction(SYNAPSE, (pre,), (post,)))
    check_linked(proofreader.places[pre[0]][0])
    if proofreader.id_near(pre) == proofreader.id_near(post):
        raise InputError("Both points lie in one neuron. Split it first, or choose a point in each partner.")
    proofreader.add(Correction(SYNAPSE, (_inside(proofreader, pre),), (_inside(proofreader, post),)))


def reject_synapse(proofreader: Proofreader, point: Point) -> None:
    """Rejects the candidate that has this point, or else the nearest synapse or candidate."""
    proofreader.check(Correction(DONE, (point,)))
    found, own = proofreader.synapses(), proofreader.at(point)[1]
    choices = (found.points == own).all(2).any(1), found.scores >= THRESHOLD, True
    rows = (found.nearest(proofreader.volume, own, among) for among in choices)
    if (row := next((row for row in rows if row is not None), None)) is None:
        raise InputError(f"There is no synapse near {point}. Choose a point on its cleft.")
    pre, post = points_of(proofreader, found, row)
    proofreader.add(Correction(NO_SYNAPSE, (pre,), (post,)))


def _inside(proofreader: Proofreader, point: Point) -> Point:
    """Returns the point, or for one on membrane the nearest within a neuron."""
    edits, own = proofreader.at(point)
    _, row, column = edits.nearest(own)
    return point[0], point[1] + row - SNAP, point[2] + column - SNAP
