"""The coarse grids that a scheme may use."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

from ..grids.grid import Grid
from ..operators.element_band import ElementBand

if TYPE_CHECKING:
    from ..transfer.link import GridLink


class CoarseGrid:
    """Built only when a scheme asks. Without `build`, it is a lower degree on the active cells.

    `nested` is None where that has to be found out. `coarser` is the next of more than two levels.
    """

    def __init__(
        self,
        build: Callable[[], Grid] | None = None,
        nested: bool | None = None,
        named: bool = False,
        coarser: "CoarseGrid | None" = None,
    ) -> None:
        self.build = build
        self.nested = nested
        self.named = named
        self.coarser = coarser
        self._link: GridLink | None = None

    @functools.cached_property
    def grid(self) -> Grid:
        assert self.build
        return self.build()

    @functools.cached_property
    def band(self) -> ElementBand:
        """With all of its cells."""
        return ElementBand.whole(self.grid)

    def link_to(self, fine: Grid) -> "GridLink":
        """Collective. It outlives the bands."""
        from ..transfer.link import GridLink  # SciPy is slow to import

        self._link = self._link or GridLink(self.grid, fine, self.nested)
        return self._link
