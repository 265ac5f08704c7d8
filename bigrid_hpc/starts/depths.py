"""How deep points lie in the grains of a label image: the signed distance to a grain's rim, smoothed and cut off."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..runtime.native import Library, table
from .bricks import Bricks
from .frame import Frame
from .labels import labels_in

#: In pixels. Smoothing the distance to a boundary by a Gaussian this wide takes the staircase out.
_SMOOTHING = 1.2
_SMOOTHING_RADIUS = 4
#: Averages what the smoothing changed, to find the thin grains and corners that it would wear away.
_BIAS_WEIGHTS = np.array([1, 4, 6, 4, 1]) / 16
_FILTER_RADIUS = _SMOOTHING_RADIUS + len(_BIAS_WEIGHTS) // 2
#: In pixels. No hole that the smoothing opens at a junction is deeper.
_SEAM = 1.0
#: An ε, in pixels. From this on, such a hole is under half an ε deep, and is not worth the time to close.
_BLURS_SEAMS = 0.8
#: Interpolation cuts about an eighth of a pixel off each corner of a grain. This gain, by dimension, puts it back.
_CORNER_GAIN = {2: 0.6, 3: 0.4}
#: In pixels. A diffuse boundary adds π³ε²/24 to a grain's area, which at this ε makes up for four cut corners.
_FILLS_CORNERS = 0.62
#: Pieces that lie together share one window of pixels. Such a group is at most this many pixels wide, by dimension,
_GROUP_SIDE = {2: 1024, 3: 64}
#: and has at most this many pieces.
_GROUP_PIECES = 1 << 14


class Depths:
    """Building it and `fetch` are collective. Boxes of pixels are those of depths.c: (box, low or high, 3 axes)."""

    def __init__(self, fields: Bricks, frame: Frame, epsilon: float) -> None:
        self._fields = fields
        self._frame = frame
        self._axes = slice(3 - len(frame.sides), 3)
        #: The `Frame` of depths.c.
        self._placing = np.array([frame.low + frame.sides / 2, frame.sides])
        weights = np.exp(-((np.arange(-_SMOOTHING_RADIUS, _SMOOTHING_RADIUS + 1) / _SMOOTHING) ** 2) / 2)
        macros = {"DIM": len(frame.sides), "WEIGHTS": table(weights / weights.sum())}
        macros |= {"BIAS_WEIGHTS": table(_BIAS_WEIGHTS)}
        pixel = float(frame.sides.max())
        self._seam = _SEAM * pixel if epsilon < _BLURS_SEAMS * pixel else 0.0
        unfilled_share = max(0.0, 1 - (float(epsilon) / (_FILLS_CORNERS * pixel)) ** 2)
        self._corner_gain = _CORNER_GAIN[len(frame.sides)] * unfilled_share
        self._library = Library(Path(__file__).with_suffix(".c"), macros, fields.layout.comm)
        self.fetch(np.empty(0, np.int64), 0.0)

    def fetch(self, bricks: np.ndarray, distance: float) -> None:
        """Borrows the pixels that decide the depths in these bricks, up to this distance."""
        self.excerpt = self._fields.near(bricks, self._margins(distance + self._seam), self._frame.wraps)

    def fields_near(self, points: np.ndarray, distance: float) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of an index into (point, direction), and a field whose depth there may be over −distance."""
        points = np.ascontiguousarray(points[:, None])
        distance = distance + self._seam
        boxes = self._pixel_boxes(points)
        found = [np.empty((2, 0), np.int64)]
        margins = np.ceil(distance / self._frame.sides) + 1
        for group in self._groups(points, distance):
            window, labels = self._window(boxes[group], distance)
            fields = labels_in(labels)
            grains = self._field_boxes(window, labels, fields)
            is_near = np.ones((len(fields), len(group)), dtype=bool)
            for axis, margin in zip(range(3)[self._axes], margins, strict=True):
                is_near &= boxes[group, 1, axis] > grains[:, :1, axis] - margin
                is_near &= boxes[group, 0, axis] < grains[:, 1:, axis] + margin
            which, places = np.nonzero(is_near)
            depths = np.empty((len(places), 1))
            places = group[places]
            given = np.arange(len(places)), boxes[places], points[places]
            self._evaluate(window, labels, fields, fields[which], *given, distance, 0.0, depths)
            found.append(np.array([places, fields[which]])[:, depths[:, 0] > -distance])
        places, fields = np.concatenate(found, axis=1)
        return places, fields

    def at(self, points: np.ndarray, fields: np.ndarray, limit: float) -> np.ndarray:
        """The depth of each piece's field at its points, as (piece, node), kept within ± limit.

        `points` is (piece, node, direction).
        """
        points = np.ascontiguousarray(points)
        depths = np.empty(points.shape[:2])
        boxes = self._pixel_boxes(points)
        for group in self._groups(points, limit):
            chosen = group[np.argsort(fields[group], kind="stable")]
            window, labels = self._window(boxes[group], limit + self._seam)
            # Closing the holes at junctions takes the depths of all grains in the window.
            others = labels_in(labels) if self._seam else fields[:0]
            known = np.union1d(others, fields[chosen]).astype(np.int64)
            self._evaluate(window, labels, known, fields[chosen], chosen, boxes, points, limit, self._seam, depths)
        return depths

    def _evaluate(
        self,
        window: np.ndarray,
        labels: np.ndarray,
        known: np.ndarray,
        fields: np.ndarray,
        chosen: np.ndarray,
        boxes: np.ndarray,
        points: np.ndarray,
        limit: float,
        seam: float,
        depths: np.ndarray,
    ) -> None:
        """Sets the `chosen` rows of `depths`.

        `fields` has the field of each chosen row, and `known` all fields to consider. Both are sorted.
        """
        starts = np.append(np.searchsorted(fields, known), len(fields)).astype(np.int32)
        grains = len(known), known, self._field_boxes(window, labels, known), starts
        pieces = chosen, boxes, points.shape[1], points
        lengths = float(limit), self._cut(limit + seam), seam
        self._library.call(
            "depths", self._placing, window, labels, *grains, *pieces, *lengths, self._corner_gain, depths
        )

    def _cut(self, limit: float) -> float:
        """Where distances are cut off: so far beyond the limit that the filter hardly spreads the error back to it."""
        return float(limit + (_SMOOTHING_RADIUS - 0.5) * self._frame.sides.max())

    def _margins(self, limit: float) -> np.ndarray:
        """How many pixels around a point, by direction, decide its depth up to the limit."""
        return np.ceil(self._cut(limit) / self._frame.sides).astype(np.int64) + _FILTER_RADIUS + 1

    def _pixel_boxes(self, points: np.ndarray) -> np.ndarray:
        boxes = np.empty((len(points), 2, 3), np.int64)
        self._library.call("pixel_boxes", self._placing, *points.shape[:2], points, boxes)
        return boxes

    def _field_boxes(self, window: np.ndarray, labels: np.ndarray, fields: np.ndarray) -> np.ndarray:
        boxes = np.zeros((len(fields), 2, 3), np.int64)
        if len(fields):
            self._library.call("field_boxes", window, labels, len(fields), fields, boxes)
        return boxes

    def _groups(self, points: np.ndarray, limit: float) -> Iterator[np.ndarray]:
        """Yields the indices of pieces that lie together, found by bisection.

        A group may always be as wide as the two margins of its window, so that these are not most of the work.
        """
        longest = np.maximum(_GROUP_SIDE[points.shape[2]], 2 * self._margins(limit)) * self._frame.sides
        pending = [np.arange(len(points))] if len(points) else []
        while pending:
            group = pending.pop()
            places = np.ascontiguousarray(points[group, 0].T)
            lows, highs = places.min(axis=1), places.max(axis=1)
            axis = np.argmax((highs - lows) / longest)
            is_low = places[axis] < (lows[axis] + highs[axis]) / 2
            if is_low.any() and (len(group) > _GROUP_PIECES or highs[axis] - lows[axis] > longest[axis]):
                pending += [group[~is_low], group[is_low]]
            else:
                yield group

    def _window(self, boxes: np.ndarray, limit: float) -> tuple[np.ndarray, np.ndarray]:
        """The box of pixels that decides the depths in these boxes, and its labels.

        Past a wall, it goes only as far as the filter reads.
        """
        window = np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])
        margins = self._margins(limit)
        ends = window[:, self._axes] + [-margins, margins]
        walled = ends.clip(-_FILTER_RADIUS - 1, self._fields.layout.shape + _FILTER_RADIUS + 1)
        window[:, self._axes] = low, high = np.where(self._frame.wraps, ends, walled)
        return window, self.excerpt.window(low, high, np.int32)
