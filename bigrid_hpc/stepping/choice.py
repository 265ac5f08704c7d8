"""Whether the next step is taken by explicit stages, or implicitly. It goes by counts, so that runs repeat."""

import dataclasses

from .. import tuning


@dataclasses.dataclass
class MethodChoice:
    is_explicit: bool
    may_change: bool
    steps_since_change: int = 0

    def changes(self, stages: int, unknowns: int, has_past: bool) -> bool:
        """Before each step, with the stages that it would take. Returns whether the other method takes over."""
        self.steps_since_change += 1
        if self.is_explicit:
            is_due = stages > tuning.STAGES_PER_IMPLICIT_STEP and unknowns <= tuning.MOST_IMPLICIT_UNKNOWNS
        else:
            is_due = stages < tuning.STAGES_PER_IMPLICIT_STEP * tuning.RETURN_TO_STAGES and (
                self.steps_since_change > tuning.IMPLICIT_TRIAL_STEPS or not has_past
            )
        if is_due and self.may_change:
            self.is_explicit = not self.is_explicit
            self.steps_since_change = 0
        return is_due and self.may_change
