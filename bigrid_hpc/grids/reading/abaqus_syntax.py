"""The syntax of an Abaqus input file: keywords with their options and data lines, comments, and included files."""

import dataclasses
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from .failures import content_of, including

_COMMENT = re.compile(rb"\n[ \t]*\*\*[^\n]*")
_KEYWORD_START = re.compile(rb"\n[ \t]*\*")
#: A final comma continues the line, but some programs put one before the data too.
_KEYWORD_LINE = re.compile(rb"(?:[^\n]*,[ \t]*\n(?=[ \t]*[A-Za-z]))*[^\n]*")
_FIELD = re.compile(r'(?:"[^"]*"|[^,"])+')
_CLOSING = re.compile(rb"(?i)\s*\*end\s*(part|assembly|step)\s*")
_FACE = re.compile(rb"(?i).*,\s*[SE]\d\s*")
_TO_BLANKS_AND_EXPONENTS = bytes.maketrans(b",\tDd", b"  ee")
#: The keywords whose data may come from the file that their option INPUT names.
_WITH_INPUT = ("include", "node", "element")


@dataclasses.dataclass
class Keyword:
    name: str  # in lower case and without blanks, as are the options' names
    options: dict[str, str]
    line: str  # as written, for messages
    parts: list[bytes] = dataclasses.field(default_factory=list)
    ends_a_file: bool = False

    @property
    def data(self) -> bytes:
        return b"\n".join(self.parts)

    def required(self, option: str) -> str:
        if not self.options.get(option):
            raise InputError(f"has no {option.upper()}= in {self.line}. Add it.")
        return self.options[option]

    def rows(self) -> list[list[str]]:
        """The fields of each data line, for data that has names."""
        return [fields for line in decoded(self.data).split("\n") if any(fields := _fields(line))]


class Numbers(NamedTuple):
    values: np.ndarray
    starts_line: np.ndarray
    columns: np.ndarray  # counted by commas, so that a field may be empty


def read_keywords(path: Path) -> list[Keyword]:
    keywords: list[Keyword] = []
    _read_into(keywords, [], (path,))
    return keywords


def abaqus_includes(path: Path) -> list[Path]:
    included: list[Path] = []
    _read_into([], included, (path,))
    return included


def _read_into(keywords: list[Keyword], included: list[Path], chain: tuple[Path, ...]) -> None:
    """Reads the last file of a chain in which each includes the next. Data lines may go on from file to file."""
    text = b"\n" + content_of(chain[-1]).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if len(chain) > 1 and not text.strip():
        raise InputError("is empty. Copy or save it again.")
    leading, *blocks = _KEYWORD_START.split(_COMMENT.sub(b"", text))
    if keywords:
        keywords[-1].parts.append(leading)
    _check_last_line(text, blocks, keywords)
    for block in blocks:
        line = _first_line(block)
        keyword = _parsed(line)
        if keyword.name != "include":
            keywords.append(keyword)
        if keyword.name == "include" or (keyword.name in _WITH_INPUT and "input" in keyword.options):
            included.append(path := _located(keyword.required("input"), chain))
            with including(path):
                _read_into(keywords, included, (*chain, path))
        if keywords:
            keywords[-1].parts.append(block[len(line) :])
    if keywords:
        keywords[-1].ends_a_file = True


def _first_line(block: bytes) -> bytes:
    found = _KEYWORD_LINE.match(block)
    return found[0] if found else b""


def _check_last_line(text: bytes, blocks: list[bytes], earlier: list[Keyword]) -> None:
    """The format has no mark for its end, so a last line without a line break must show that it is whole."""
    line = text[text.rfind(b"\n") + 1 :]
    if not line.strip() or _CLOSING.fullmatch(line):
        return
    owner = None  # the keyword that the last line belongs to
    if blocks:
        owner = _parsed(_first_line(blocks[-1])).name
    elif earlier:
        owner = earlier[-1].name
    is_in_a_list = owner in ("node", "nset", "elset", "include") or (owner == "surface" and not _FACE.fullmatch(line))
    if is_in_a_list or line.lstrip().startswith(b"*"):
        raise InputError(
            f"seems truncated: it ends within the line '{decoded(line).strip()[:60]}'. Copy or save it again; "
            "if that line is whole, add a line break after it."
        )


def _located(name: str, chain: tuple[Path, ...]) -> Path:
    """The path of an included file. Abaqus starts from the main file's folder, others from the including file's."""
    places = [file.parent / name.replace("\\", "/") for file in (chain[0], chain[-1])]
    path = next((place for place in places if place.is_file()), None)
    if path is None:
        raise InputError(f"includes {name}, but there is no file {places[0]}. Copy it there.")
    if any(path.samefile(file) for file in chain):
        raise InputError(f"includes {name}, and so itself. Remove that *Include.")
    return path


def _parsed(line: bytes) -> Keyword:
    text = decoded(line).replace("\n", " ").strip()
    name, *fields = _fields(text) or [""]
    assignments = (field.partition("=") for field in fields)
    options = {_squeezed(key): value.strip() for key, _, value in assignments}
    return Keyword(_squeezed(name), options, f"'*{text}'")


def _fields(line: str) -> list[str]:
    return [field.replace('"', "").strip() for field in _FIELD.findall(line)]


def _squeezed(word: str) -> str:
    return "".join(word.lower().split())


def decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")


def numbers(keyword: Keyword) -> Numbers:
    """All the numbers in a keyword's data, with the place of each in its line."""
    data = keyword.data
    blanked = data.translate(_TO_BLANKS_AND_EXPONENTS)
    is_text = np.frombuffer(b" " + blanked, np.uint8) > ord(" ")
    starts = np.flatnonzero(is_text[1:] & ~is_text[:-1])
    try:
        # Older NumPy stops at a bad number without raising; the extra 0 shows that it came to the end.
        values = np.fromstring(blanked + b" 0", sep=" ")[:-1]
    except (ValueError, DeprecationWarning):
        values = np.empty(0)
    if len(values) != len(starts):
        odd = re.search(rb"[^\s,]*[^-+.\deEdD\s,][^\s,]*", data)
        word = f"'{decoded(odd[0])[:40]}'" if odd else "a broken number"
        raise InputError(f"has {word} under {keyword.line}, where a number belongs. Correct it, or save it again.")
    characters = np.frombuffer(data, np.uint8)
    breaks, commas = (np.flatnonzero(characters == ord(mark)) for mark in "\n,")
    lines = np.searchsorted(breaks, starts)
    commas_above = np.append(0, np.searchsorted(commas, breaks))
    starts_line = np.diff(lines, prepend=-1) > 0
    columns = np.searchsorted(commas, starts) - commas_above[lines]
    return Numbers(values, starts_line, columns)


def table(keyword: Keyword, width: int) -> np.ndarray:
    """A row for each data line, with its first `width` fields. Those that the line leaves out are 0."""
    values, starts_line, columns = numbers(keyword)
    if (np.diff(columns)[~starts_line[1:]] == 0).any():
        raise InputError(f"has numbers with no comma between them under {keyword.line}. Add the commas.")
    rows = np.zeros((starts_line.sum(), width))
    kept = columns < width
    rows[(np.cumsum(starts_line) - 1)[kept], columns[kept]] = values[kept]
    return rows


def as_labels(values: np.ndarray, keyword: Keyword) -> np.ndarray:
    """The values as integers. They were parsed as doubles, which are exact below 2⁵³."""
    if not ((np.abs(values) < 2**53) & (values == np.rint(values))).all():
        raise InputError(f"has labels that are not whole numbers under {keyword.line}. Correct them.")
    return values.astype(np.int64)
