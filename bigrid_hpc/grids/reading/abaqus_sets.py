"""The labels of an Abaqus file's nodes or elements, and the named sets of them."""

import dataclasses
import re

import numpy as np

from ...errors import InputError
from .abaqus_syntax import Keyword, as_labels, numbers, table

#: A label with more digits might not fit in 64 bits, and is taken for a name.
_LONGEST_LABEL = 18


def joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0, dtype=np.int64), *parts])


@dataclasses.dataclass
class NamedSet:
    name: str  # as first written, with its instance's prefix
    is_internal: bool
    parts: list[np.ndarray] = dataclasses.field(default_factory=list)

    @property
    def members(self) -> np.ndarray:
        return np.unique(joined(self.parts))


class Sets:
    """The labels and named sets of either the nodes or the elements. Members are positions in the file's order.

    A `scope` is what to put before a label or name to get the assembly's word for it: the body's prefix, or nothing.
    """

    def __init__(self, noun: str, labels: np.ndarray, prefix: str) -> None:
        self._noun = noun
        self._prefix = prefix.lower()
        self._order = np.argsort(labels, kind="stable")
        self._sorted = labels[self._order]
        self.named: dict[str, NamedSet] = {}
        if len(repeated := self._sorted[1:][np.diff(self._sorted) == 0]):
            raise InputError(f"defines the {noun} {repeated[0]} twice. Give each {noun} a label of its own.")

    def positions(self, labels: np.ndarray, keyword: Keyword) -> np.ndarray:
        places = np.searchsorted(self._sorted, labels)
        is_known = places < len(self._sorted)
        is_known[is_known] = self._sorted[places[is_known]] == labels[is_known]
        if not is_known.all():
            raise self._undefined(f"{self._noun} {labels[~is_known][0]}", keyword)
        return self._order[places]

    def add(self, name: str, members: np.ndarray, keyword: Keyword) -> None:
        """A set that is defined again grows."""
        self.named.setdefault(name.lower(), NamedSet(name, "internal" in keyword.options)).parts.append(members)

    def listed(self, keyword: Keyword, scope: str) -> np.ndarray:
        """The members that the data lines of an *Nset or *Elset stand for."""
        has_names = re.search(rb"[^\d\s,]", keyword.data) is not None
        if has_names and "generate" not in keyword.options:
            return self.meant([word for row in keyword.rows() for word in row if word], keyword, scope)
        if scope.lower() != self._prefix:  # the assembly's own reference points and connectors
            return joined([])
        if "generate" in keyword.options:
            ranges = as_labels(table(keyword, 3), keyword).tolist()
            return joined([self._generated(keyword, *row) for row in ranges])
        return self.positions(as_labels(numbers(keyword).values, keyword), keyword)

    def meant(self, words: list[str], keyword: Keyword, scope: str) -> np.ndarray:
        """The members for a mix of labels and names of sets."""
        full = np.char.lower(np.char.add(scope, np.array(words, dtype=str)))
        bare = np.char.replace(full, self._prefix, "", 1) if self._prefix and words else full
        is_label = np.char.isdecimal(bare) & (np.char.str_len(bare) <= _LONGEST_LABEL)
        labels = bare[is_label & np.char.startswith(full, self._prefix)].astype(np.int64)
        found = [self.positions(labels, keyword)]
        for name in np.unique(full[~is_label]).tolist():
            if name not in self.named:
                raise self._undefined(f"{self._noun} set {name}", keyword)
            found.append(self.named[name].members)
        return joined(found)

    def _generated(self, keyword: Keyword, first: int, last: int, increment: int) -> np.ndarray:
        """The members in a range of labels, which may span labels that are not in use."""
        if last < first or increment < 0:
            raise InputError(f"has a range from {first} to {last} under {keyword.line}. Give: first, last, increment.")
        span = slice(*np.searchsorted(self._sorted, [first, last + 1]))
        return self._order[span][(self._sorted[span] - first) % (increment or 1) == 0]

    def _undefined(self, what: str, keyword: Keyword) -> InputError:
        return InputError(
            f"uses the {what} under {keyword.line}, but does not define it. "
            "Define it or, if a file is truncated, copy that again."
        )
