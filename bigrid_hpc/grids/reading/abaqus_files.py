"""Abaqus input files: the nodes and elements of one body, with its sets and surfaces."""

import collections
import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from .abaqus_elements import ElementType, element_rows, element_type
from .abaqus_parts import Body, the_body
from .abaqus_sets import NamedSet, Sets, joined
from .abaqus_syntax import Keyword, as_labels, read_keywords, table
from .failures import damaged, truncated
from .holes import missing_simplices
from .raw import Group, RawMesh

#: These make or move nodes and elements by rules.
_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system")
_WRITE_OUT = "Import it into Abaqus/CAE and write it again, which lists every node and element."
#: A whole file may have a few nodes in no element, such as the centres of arcs: this many, or this share.
_SPARE_NODES, _SPARE_SHARE = 2, 0.01
#: A whole file may have this many holes of one element, or places where its boundary touches itself.
_WHOLE_GAPS = 2


class _Elements(NamedTuple):
    """The elements under one *Element keyword."""

    kind: ElementType
    nodes: np.ndarray
    first: int  # the position of the first among all elements


def read_abaqus(path: Path) -> RawMesh:
    keywords = read_keywords(path)
    if not keywords:
        raise damaged("Abaqus", "it has no keywords")
    if keywords[-1].name in ("node", "element", "surface") and not keywords[-1].data.strip():
        raise truncated(f"it ends at {keywords[-1].line}")
    body = the_body(keywords)
    _refuse_unsupported(body)
    model = _Model(body)
    raw = model.raw_mesh()
    # A file that is cut between two lines of its nodes or elements is still legal, so look for other signs.
    ends_in_elements = any(keyword.name == "element" and keyword.ends_a_file for keyword in keywords)
    if keywords[-1].name == "node" or ends_in_elements:
        _check_spare_nodes(model.spare_nodes(), raw)
        _check_gaps(raw)
    return raw


def _refuse_unsupported(body: Body) -> None:
    for keyword in body.keywords:
        is_rule = keyword.name in _GENERATORS and (keyword.name != "system" or keyword.data.strip())
        is_curvilinear = keyword.name == "node" and keyword.options.get("system", "R").upper() != "R"
        if is_rule or is_curvilinear:
            raise InputError(f"uses {keyword.line}, which we do not read. {_WRITE_OUT}")
    for keyword in body.assembly:
        if keyword.name == "element" and element_type(keyword).dimension > 1:
            raise InputError(f"has {keyword.line} outside its part. Move those elements into the part.")


def _check_spare_nodes(count: int, raw: RawMesh) -> None:
    """A file that is cut between two elements may show it by the nodes that are left over."""
    if not count or not raw.cells:
        return
    sign = f"{count} of its {len(raw.coordinates)} nodes are in no element"
    if count > max(_SPARE_NODES, _SPARE_SHARE * len(raw.coordinates)):
        raise InputError(
            f"seems truncated: {sign}. Copy or save it again; if it is whole, delete them or list them under *Nset."
        )
    raw.notes.add(f"may be truncated: {sign}. If it is whole, delete them or list them under *Nset")


def _check_gaps(raw: RawMesh) -> None:
    """Refuses or notes a mesh of simplices that seems to lack some.

    A mesher's elements come in no order, so a file may lose many of them before any node is left over.
    """
    if list(raw.cells) != [raw.dimension + 1]:
        return
    count = missing_simplices(np.concatenate(raw.cells[raw.dimension + 1]))
    places = "places" if count > 1 else "place"
    sign = f"elements seem to be missing in {count} {places}"
    if count > _WHOLE_GAPS:
        raise InputError(
            f"seems truncated: {sign}. Copy or save it again; if it is whole, add a set after the elements."
        )
    if count:
        raw.notes.add(f"may be truncated: {sign}. If it is whole, add a set after the elements")


class _Model:
    """A body's nodes, elements and sets. Keywords are read kind by kind, so that a set may come before its members."""

    def __init__(self, body: Body) -> None:
        self._body = body
        self._coordinates, self._nodes = self._read_nodes()
        self._blocks, self._elements = self._read_elements()
        self._firsts = np.cumsum([0, *(len(block.nodes) for block in self._blocks)])
        self._dimension = max([2, *(block.kind.dimension for block in self._blocks)])
        self._listed_nodes = self._read_sets()

    def raw_mesh(self) -> RawMesh:
        raw = RawMesh(self._dimension, self._body.placed(self._coordinates))
        arrays = {}
        for name, sets in self._block_sets().items():
            arrays[name], raw.block_names[name] = self._block_numbers(sets)
        for kind, nodes, first in self._cells():
            own = slice(first, first + len(nodes))
            raw.add_cells(nodes, kind.corners, {name: numbers[own] for name, numbers in arrays.items()})
        found = self._surfaces(raw.notes)
        found += [(each.name, self._side_elements(each.members)) for each in self._elements.named.values()]
        found += [(each.name, [each.members]) for each in self._nodes.named.values()]
        # A boundary needs members of one shape: nodes, or sides with equally many corners.
        found = [(name, parts) for name, parts in found if len({part.shape[1:] for part in parts}) == 1]
        taken = {name.lower() for name, _ in found}
        for name, parts in found:
            short = name.removeprefix(self._body.prefix)  # unless the assembly has a set of that name too
            raw.groups.append(Group(name if short.lower() in taken else short, None, np.concatenate(parts)))
        return raw

    def spare_nodes(self) -> int:
        """How many nodes are in no element, and under no *Nset."""
        used = joined([self._listed_nodes, *(block.nodes.ravel() for block in self._blocks)])
        return int((np.bincount(used, minlength=len(self._coordinates)) == 0).sum())

    def _in_body(self, name: str) -> list[Keyword]:
        return [keyword for keyword in self._body.keywords if keyword.name == name]

    def _with_scopes(self, name: str) -> Iterator[tuple[Keyword, str, str]]:
        """Each keyword of this name, with the scope of the name that it defines and that of its data."""
        for keyword in self._in_body(name):
            yield keyword, self._body.prefix, self._body.prefix
        for keyword in self._body.assembly:
            if keyword.name == name:
                yield keyword, "", self._body.prefix if "instance" in keyword.options else ""

    def _labelled(self, noun: str, option: str, labels: list[np.ndarray]) -> Sets:
        """The labels of the nodes or elements, with the sets that *Node or *Element name by this `option`."""
        sets = Sets(noun, joined(labels), self._body.prefix)
        for keyword, own in zip(self._in_body(noun), labels, strict=True):
            if name := keyword.options.get(option):
                sets.add(self._body.prefix + name, sets.positions(own, keyword), keyword)
        for keyword in self._body.assembly:
            if keyword.name == noun and (name := keyword.options.get(option)):
                sets.add(name, joined([]), keyword)
        return sets

    def _read_nodes(self) -> tuple[np.ndarray, Sets]:
        tables = [(keyword, table(keyword, 4)) for keyword in self._in_body("node")]
        coordinates = np.concatenate([np.empty((0, 3)), *(rows[:, 1:] for _, rows in tables)])
        return coordinates, self._labelled("node", "nset", [as_labels(rows[:, 0], keyword) for keyword, rows in tables])

    def _read_elements(self) -> tuple[list[_Elements], Sets]:
        blocks = []
        labels = []
        first = 0
        for keyword in self._in_body("element"):
            kind = element_type(keyword)
            rows = element_rows(keyword, kind)
            blocks.append(_Elements(kind, self._nodes.positions(rows[:, 1:], keyword), first))
            labels.append(rows[:, 0])
            first += len(rows)
        return blocks, self._labelled("element", "elset", labels)

    def _read_sets(self) -> np.ndarray:
        """Adds each *Elset and *Nset to its sets, and returns the nodes that are listed under any *Nset."""
        for keyword, own, scope in self._with_scopes("elset"):
            self._elements.add(own + keyword.required("elset"), self._elements.listed(keyword, scope), keyword)
        listed = []
        for keyword, own, scope in self._with_scopes("nset"):
            if "elset" in keyword.options:
                elements = self._elements.meant([keyword.required("elset")], keyword, scope)
                listed.append(joined([nodes.ravel() for _, nodes, _ in self._split(elements)]))
            else:
                listed.append(self._nodes.listed(keyword, scope))
            self._nodes.add(own + keyword.required("nset"), listed[-1], keyword)
        return joined(listed)

    def _cells(self) -> list[_Elements]:
        return [block for block in self._blocks if block.kind.dimension == self._dimension]

    def _split(self, elements: np.ndarray) -> Iterator[tuple[ElementType, np.ndarray, np.ndarray]]:
        """For each keyword that has some of these elements: their type, their nodes, and their positions."""
        owners = np.searchsorted(self._firsts, elements, side="right") - 1
        for index in np.unique(owners):
            kind, nodes, first = self._blocks[index]
            yield kind, nodes[elements[owners == index] - first], elements[owners == index]

    def _side_elements(self, elements: np.ndarray) -> list[np.ndarray]:
        """The corners of those `elements` that are a dimension below the cells, as an array for each keyword."""
        side = self._dimension - 1
        return [nodes[:, : kind.corners] for kind, nodes, _ in self._split(elements) if kind.dimension == side]

    def _surfaces(self, notes: set[str]) -> list[tuple[str, list[np.ndarray]]]:
        """The name of each *Surface, with its sides or nodes. One of any other kind only adds to the `notes`."""
        surfaces: dict[str, tuple[str, list[np.ndarray]]] = {}
        for keyword, own, scope in self._with_scopes("surface"):
            name = own + keyword.required("name")
            kind = keyword.options.get("type", "element").lower()
            _, parts = surfaces.setdefault(name.lower(), (name, []))
            if kind not in ("element", "node") or keyword.options.keys() & {"combine", "crop"}:
                notes.add(f"has {keyword.line}, which is left out: only surfaces of elements or nodes are boundaries")
            elif kind == "node":
                parts.append(self._nodes.meant([row[0] for row in keyword.rows()], keyword, scope))
            else:
                by_face = collections.defaultdict(list)
                for word, *rest in keyword.rows():
                    by_face[rest[0].upper() if rest else ""].append(word)
                for face, words in by_face.items():
                    parts += self._faces(self._elements.meant(words, keyword, scope), face, keyword)
        return list(surfaces.values())

    def _faces(self, elements: np.ndarray, face: str, keyword: Keyword) -> list[np.ndarray]:
        """The corners of this face of the `elements` or, with no face named, of all their free faces.

        SPOS and SNEG are the plane of a shell, which is no boundary.
        """
        found = self._side_elements(elements)
        for kind, nodes, positions in self._split(elements):
            if kind.dimension != self._dimension or face in ("SPOS", "SNEG"):
                continue
            if face in ("", "EDGE"):
                found.append(nodes[:, kind.faces][self._is_free[positions, : len(kind.faces)]])
            elif re.fullmatch(rf"[SE][1-{len(kind.faces)}]", face):
                found.append(nodes[:, kind.faces[int(face[1]) - 1]])
            else:
                raise InputError(f"has the face {face} under {keyword.line}. Use S1 to S{len(kind.faces)}.")
        return found

    @functools.cached_property
    def _is_free(self) -> np.ndarray:
        """(element, face): whether no other cell has that face."""
        keys = np.full((self._firsts[-1], 6, 4), -1)
        for kind, nodes, first in self._cells():
            faces, corners = kind.faces.shape
            keys[first : first + len(nodes), :faces, :corners] = np.sort(nodes[:, kind.faces], axis=2)
        _, which, counts = np.unique(keys.reshape(-1, 4), axis=0, return_inverse=True, return_counts=True)
        return (counts[which] == 1).reshape(-1, 6)

    @functools.cached_property
    def _is_cell(self) -> np.ndarray:
        is_cell = np.zeros(self._firsts[-1], dtype=bool)
        for _, nodes, first in self._cells():
            is_cell[first : first + len(nodes)] = True
        return is_cell

    def _block_sets(self) -> dict[str, list[NamedSet]]:
        """The sets that may be the blocks: first those with a section, if there are several, and then all."""
        sections = {
            (self._body.prefix + keyword.options.get("elset", "")).lower()
            for keyword in self._body.keywords
            if keyword.name.endswith("section")
        }
        sets = [(key, each) for key, each in self._elements.named.items() if self._is_cell[each.members].any()]
        with_sections = [each for key, each in sets if key in sections]
        found = {"sections": with_sections} if len(with_sections) > 1 else {}
        return found | {"sets": [each for _, each in sets if not each.is_internal]}

    def _block_numbers(self, chosen: list[NamedSet]) -> tuple[np.ndarray, dict[int, str]]:
        """Each element's block number, or 0 for none, and the blocks' names by number.

        A cell's block is the smallest of the `chosen` sets that has it.
        """
        is_cell = self._is_cell
        names = [each.name.removeprefix(self._body.prefix) for each in chosen]
        places = np.zeros(len(is_cell), dtype=np.int64)
        largest_first = sorted(enumerate(chosen, 1), key=lambda pair: -len(pair[1].members))
        for place, each in largest_first:
            places[each.members] = place
        used = np.unique(places[is_cell & (places > 0)])
        numbers = np.zeros(len(chosen) + 1, dtype=np.int64)
        numbers[used] = _numbers_in([names[place - 1] for place in used]) or used
        return numbers[places], {int(numbers[place]): names[place - 1] for place in used}


def _numbers_in(names: list[str]) -> list[int]:
    """The number in each name, as in GRAIN-7 or poly7_set. Empty unless each has a positive one of its own."""
    numbers = [int(found[0]) if (found := re.search(r"\d{1,9}", name)) else 0 for name in names]
    return numbers if all(numbers) and len(set(numbers)) == len(names) else []
