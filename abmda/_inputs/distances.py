"""Distances between individuals: in a straight line, or over the Earth if they are in degrees."""

import math
import re
from collections.abc import Sequence

import numpy as np

from abmda._errors import InputError
from abmda._inputs.text import fold
from abmda._jit import Floats, Ints

_RADIUS = 6371.0088  # the Earth's mean, in kilometres
_LONGITUDE = re.compile(r"(decimal|gps)?(lon|long|lng|longitude|longitud)(dd|deg)?")
_LATITUDE = re.compile(r"(decimal|gps)?(lat|latitude|latitud)(dd|deg)?")
_DEGREES = {"°", "deg", "degree", "degrees", "dd", "wgs"}
_LENGTHS = {"m", "km", "metres", "meters", "ft", "miles", "utm", "scaled", "std"}


class Distances:
    """`points` is [individual, coordinate]. With `on_earth` they are longitude and latitude."""

    def __init__(self, points: Floats, *, on_earth: bool) -> None:
        from scipy.spatial import KDTree  # slow to import, and most studies have no individuals

        if on_earth:
            east, north = np.radians(points.T)
            across = np.cos(north)
            points = (
                _RADIUS * np.array([across * np.cos(east), across * np.sin(east), np.sin(north)]).T
            )
        self._tree, self.on_earth = KDTree(points), on_earth

    def around(self, i: int, reach: float) -> tuple[Ints, Floats]:
        """The others within `reach` of one, and their distances."""
        points = self._tree.data
        if self.on_earth:  # the tree measures chords through the Earth, and not arcs over it
            angle = reach / (2 * _RADIUS)
            reach = 2 * _RADIUS * math.sin(angle) if angle < math.pi / 2 else math.inf
        if reach == math.inf:
            near = np.arange(len(points))
        else:  # the margin keeps those at just the reach, however their coordinates were rounded
            within = self._tree.query_ball_point(points[i], reach * (1 + 1e-9), return_sorted=True)
            near = np.array(within, np.int64)
        near = near[near != i]
        lines = np.linalg.norm(points[near] - points[i], axis=1)
        if self.on_earth:
            return near, 2 * _RADIUS * np.arcsin(np.minimum(lines / (2 * _RADIUS), 1))
        return near, lines


def distances_of(points: Floats, names: Sequence[str], degrees: bool | None) -> Distances:
    """`names` has, for each coordinate, the name that it was given and the table's own header."""
    words = [_words(name) for name in names]
    east, north = (
        [i for i, each in enumerate(words) if any(map(pattern.fullmatch, each))]
        for pattern in (_LONGITUDE, _LATITUDE)
    )
    if degrees is None:
        # "long" alone may be the long side of a plot. A header may outlive a projection.
        every = set[str]().union(*words)
        is_named = north or every & _DEGREES or any("long" not in words[i] for i in east)
        is_projected = every & _LENGTHS or np.median(np.abs(points), axis=0).max() > 360
        degrees = bool(is_named and not is_projected)
    if not degrees:
        return Distances(points, on_earth=False)
    if len(names) != 2:
        raise InputError(
            "degrees need two coordinates, a longitude and a latitude. If these are lengths, write "
            "degrees = false"
        )
    points = points[:, ::-1] if north == [0] or east == [1] else points
    if (beyond := np.abs(points) > [360, 90]).any():
        raise InputError(
            f"{points[beyond][0]:g} is not a {('longitude', 'latitude')[beyond.argmax() % 2]} "
            "in degrees. If the coordinates are lengths, write degrees = false"
        )
    return Distances(points, on_earth=True)


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+|°", fold(re.sub("(?<=[a-z])(?=[A-Z])", " ", name))))


def may_be_degrees(points: Floats) -> bool:
    """Lengths within ±180 are measured from near by, but a survey in degrees lies far from 0."""
    if points.shape[1] != 2 or np.abs(points).max() > 180 or np.abs(points).max(axis=0).min() > 90:
        return False
    is_precise = not np.allclose(points * 10, np.round(points * 10), rtol=0, atol=1e-6)
    return bool(is_precise and 0 < 4 * np.ptp(points, axis=0).max() < np.abs(points).max())
