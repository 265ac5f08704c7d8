"""Gives each pixel without a label that of the nearest pixel with one, however far away and on whichever rank.

The Euclidean distance transform is separable, so each direction takes one pass along whole rows of bricks.
"""

from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..runtime.exchange import Delivery
from ..runtime.native import Library
from .bricks import Bricks

#: The rows are exchanged in this many rounds, so that only a part of a rank's bricks is in transit at once.
_ROUNDS = 8


def fill_gaps(fields: Bricks, sides: np.ndarray) -> float:
    """Collective, and in place. Returns the furthest that a label had to reach, for pixels with these sides."""
    layout = fields.layout
    comm = fields.layout.comm
    if comm.allreduce(all(brick.all() for brick in fields), op=MPI.LAND):
        return 0.0
    library = Library(Path(__file__).with_suffix(".c"), {"LABEL": f"{fields.own.dtype.name}_t"}, comm)
    squares = fields.mapped(lambda brick: np.where(brick, 0, np.inf), np.float32)
    indices = np.array(np.unravel_index(layout.own, layout.counts))
    for axis, step in enumerate(sides / sides.min()):
        length = int(layout.counts[axis])
        rows = np.ravel_multi_index(tuple(np.delete(indices, axis, 0)), np.delete(layout.counts, axis))
        for turn in range(_ROUNDS):
            # Each row of bricks goes whole to one rank, which sorts it along the axis.
            some = np.flatnonzero(rows // comm.size % _ROUNDS == turn)
            delivery = Delivery(rows[some] % comm.size, comm)
            by_row = np.argsort(delivery.send(rows[some] * length + indices[axis, some])).reshape(-1, length)
            arrived = [delivery.send(bricks.own[some]) for bricks in (squares, fields)]
            for row in by_row:
                # [across, brick, along], so that each line is contiguous
                lines = [np.moveaxis(part[row], (0, axis + 1), (-2, -1)).copy() for part in arrived]
                count = length * int(layout.sides[axis])
                library.call("spread", lines[0].size // count, count, float(step), *lines)
                for part, done in zip(arrived, lines, strict=True):
                    part[row] = np.moveaxis(done, (-2, -1), (0, axis + 1))
            squares.own[some], fields.own[some] = map(delivery.reply, arrived)
    furthest = max((float(brick.max()) for brick in squares), default=0.0)
    return comm.allreduce(furthest, op=MPI.MAX) ** 0.5 * sides.min()
