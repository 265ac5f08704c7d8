"""What a checkpoint holds of the time loop, so that a resumed run takes the same next step."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..json_types import JsonDict, JsonMapping
from ..schemes.base import Scheme
from ..stepping.records import Record


class Saved(NamedTuple):
    """What a checkpoint holds beside the field."""

    state: JsonMapping  # a `LoopState`, as read from JSON
    increments: list[np.ndarray]
    load_scheme_fields: Callable[[Scheme], None]


@dataclasses.dataclass(frozen=True)
class LoopState:
    """All that the next step depends on, beside the fields. The attributes' names are the checkpoint's keys."""

    record: Record  # of the last step
    fixed_step: float | None  # time.step, to tell whether the resumed case has changed it
    is_paced: bool  # whether the lengths and rates below are in an effective time that differs from t
    next_dt: float
    order: int
    past_steps: list[float]  # the lengths of the kept increments, newest first
    damped: bool  # whether backward Euler has taken the midpoint rule's place
    conserved_mean: float
    growth_rate: float  # of the last increment
    settled_cold_share: float  # the share of cold pieces when the band was last reviewed
    choice: tuple[bool, int]  # whether steps are explicit, and how many were taken since that changed
    radius: float  # the explicit method's spectral radius
    scheme: JsonDict  # the scheme's own state
    preconditioners: Mapping[str, float]  # by solver: the σ that it was set up for, or 0 if it cannot be reused

    def stored(self) -> JsonDict:
        return dataclasses.asdict(self)

    @classmethod
    def from_stored(cls, stored: JsonMapping) -> "LoopState":
        """The defaults are for keys that older checkpoints lack."""
        record = Record(**stored["record"])
        return cls(
            record=record,
            fixed_step=stored["fixed_step"],
            is_paced=stored.get("is_paced", False),
            next_dt=stored["next_dt"],
            order=stored.get("order", 2),
            past_steps=list(stored["past_steps"]),
            damped=stored["damped"],
            conserved_mean=stored.get("conserved_mean", record.mean),
            growth_rate=stored.get("growth_rate", 0.0),
            settled_cold_share=stored.get("settled_cold_share", 0.0),
            choice=stored.get("choice", (False, 0)),
            radius=stored.get("radius", 0.0),
            scheme=stored.get("scheme", {}),
            preconditioners=stored["preconditioners"],
        )
