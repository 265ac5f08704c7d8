"""An array of pixels, cut into bricks of which each rank owns a run, and borrows those around where it works."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from ..runtime.exchange import Delivery
from ..runtime.parallel import share_starts

#: A brick's longest side in pixels, by dimension. It is large enough that Python's overhead per brick is small.
_LONGEST_SIDE = {2: 128, 3: 32}


class Layout:
    """How an image is cut into bricks, which depends on its shape alone. Those at its high ends may jut out."""

    def __init__(self, shape: Sequence[int], comm: MPI.Comm, proportions: Sequence[float] | None = None) -> None:
        self.shape = np.array(shape)
        self.comm = comm
        #: The ratios of a pixel's sides, as its file states them.
        self.proportions = np.array(proportions[: len(shape)]) if proportions else np.ones(len(shape))
        self.counts = -(-self.shape // _LONGEST_SIDE[len(shape)])
        self.sides = -(-self.shape // self.counts)
        self.count = int(self.counts.prod())
        self.starts = share_starts(self.count, comm)
        #: The numbers of this rank's bricks.
        self.own = np.arange(self.starts[comm.rank], self.starts[comm.rank + 1])

    def box(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """A brick's first pixel, and one past its last."""
        low = np.array(np.unravel_index(number, self.counts)) * self.sides
        return low, np.minimum(low + self.sides, self.shape)

    def holding(self, pixels: np.ndarray) -> np.ndarray:
        """The number of the brick that holds each pixel. `pixels` is (pixel, direction), inside the image."""
        return np.ravel_multi_index(tuple((pixels // self.sides).T), self.counts)

    def around(self, numbers: np.ndarray, margins: np.ndarray, wraps: np.ndarray) -> np.ndarray:
        """The numbers of the bricks within `margins` pixels of the given bricks."""
        is_near = np.zeros(self.counts, dtype=bool)
        is_near.flat[numbers] = True
        for axis, (size, side, margin) in enumerate(zip(self.shape, self.sides, margins, strict=True)):
            before = is_near.swapaxes(0, axis)
            is_near = np.zeros_like(is_near)
            for index, layer in enumerate(before):
                pixels = np.arange(index * side - margin, (index + 1) * side + margin)
                inside = pixels % size if wraps[axis] else pixels.clip(0, size - 1)
                reached = np.unique(inside // side)
                is_near.swapaxes(0, axis)[reached] |= layer
        return np.flatnonzero(is_near)


@dataclasses.dataclass(frozen=True)
class Bricks:
    """This rank's share of an image."""

    layout: Layout
    own: np.ndarray  # [brick, x, y, z], and any channels

    @classmethod
    def dealt_out(
        cls, whole: np.ndarray | None, dimension: int, comm: MPI.Comm, proportions: Sequence[float] | None = None
    ) -> "Bricks":
        """Collective. Shares out rank 0's array, a brick at a time, so that it is never copied whole."""
        shape, kind = comm.bcast(None if whole is None else (whole.shape, whole.dtype.newbyteorder("=")))
        layout = Layout(shape[:dimension], comm, proportions)
        own = np.zeros((len(layout.own), *layout.sides, *shape[dimension:]), kind)
        if whole is None:
            for brick in own:
                comm.Recv([brick.view(np.uint8), MPI.BYTE], source=0)
            return cls(layout, own)
        for rank in range(comm.size):
            for number in range(*layout.starts[rank : rank + 2]):
                low, high = layout.box(number)
                brick = np.zeros(own.shape[1:], kind) if rank else own[number]
                brick[tuple(map(slice, high - low))] = whole[tuple(map(slice, low, high))]
                if rank:
                    comm.Send([brick.view(np.uint8), MPI.BYTE], dest=rank)
        return cls(layout, own)

    def __iter__(self) -> Iterator[np.ndarray]:
        """This rank's bricks, less what juts out."""
        for number, brick in zip(self.layout.own, self.own, strict=True):
            low, high = self.layout.box(number)
            yield brick[tuple(map(slice, high - low))]

    def mapped(self, convert: Callable[[np.ndarray], np.ndarray], kind: DTypeLike) -> "Bricks":
        """Local. New bricks of `convert(brick)`, which must give one number for each pixel."""
        own = np.empty((len(self.own), *self.layout.sides), kind)
        for new, old in zip(own, self.own, strict=True):
            new[...] = convert(old)
        return Bricks(self.layout, own)

    def near(self, numbers: np.ndarray, margins: np.ndarray | int, wraps: np.ndarray | bool) -> "Excerpt":
        """Collective. The pixels within `margins` of these bricks. `wraps` says which directions are periodic."""
        layout = self.layout
        wraps = np.broadcast_to(wraps, len(layout.shape))
        wanted = np.setdiff1d(layout.around(numbers, np.broadcast_to(margins, len(wraps)), wraps), layout.own)
        delivery = Delivery.by_range(wanted, layout.starts, layout.comm)
        asked = self.own[delivery.send(wanted) - layout.starts[layout.comm.rank]]
        borrowed = delivery.reply(asked)
        held = zip([*layout.own.tolist(), *wanted.tolist()], [*self.own, *borrowed], strict=True)
        return Excerpt(layout, wraps, dict(held), self.own.dtype)


@dataclasses.dataclass(frozen=True)
class Excerpt:
    """The bricks that a rank has at hand."""

    layout: Layout
    wraps: np.ndarray
    bricks: dict[int, np.ndarray]
    kind: np.dtype

    def window(self, low: np.ndarray, high: np.ndarray, kind: DTypeLike | None = None) -> np.ndarray:
        """A copy of the pixels from `low` to before `high`, a box that must meet the image.

        Past a wall the last pixel repeats. Pixels of bricks that are not at hand are 0.
        """
        window = np.zeros(high - low, kind or self.kind)
        for parts in itertools.product(*map(self._stretches, range(len(low)), low.tolist(), high.tolist())):
            offsets, sources, targets = zip(*parts, strict=True)
            if (brick := self.bricks.get(sum(offsets))) is not None:
                window[targets] = brick[sources]
        return window

    def _stretches(self, axis: int, low: int, high: int) -> Iterator[tuple[int, slice, slice]]:
        """Cuts a window's range along one axis into stretches that each come from one brick.

        Yields what this axis adds to the brick's number, the slice of the brick, and the slice of the window.
        """
        size = int(self.layout.shape[axis])
        side = int(self.layout.sides[axis])
        stride = math.prod(self.layout.counts[axis + 1 :].tolist())
        at = low
        while at < high:
            pixel = at % size if self.wraps[axis] else min(max(at, 0), size - 1)
            index, first = divmod(pixel, side)
            if self.wraps[axis] or pixel == at:
                length = min(side - first, size - pixel, high - at)
                end = at + length
            else:  # past a wall, one pixel is broadcast over the whole stretch
                length = 1
                end = min(0, high) if at < 0 else high
            yield index * stride, slice(first, first + length), slice(at - low, end - low)
            at = end
