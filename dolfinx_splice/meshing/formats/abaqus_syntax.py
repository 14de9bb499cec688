"""The syntax of Abaqus input files: keywords, their parameters, and their lines of data."""

import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from .text import decode, plain_text

_SHORTEST = 3  # letters of an abbreviation that are followed
_PARAMETERS = "ELSET", "GENERATE", "INPUT", "INSTANCE", "NAME", "NSET", "PART", "SYSTEM", "TYPE"


class Option(NamedTuple):
    """A keyword line and its data lines. Keywords and the names of parameters are in capitals."""

    keyword: str
    parameters: dict[str, str]
    data: str

    def fields(self) -> list[str]:
        """The data's items, without their quotes."""
        items = (item.strip() for item in re.findall(r'(?:"[^"]*"|[^,\n"])+', self.data))
        return [item.strip('"') for item in items if item]

    def integers(self) -> Ints:
        """The data's items as whole numbers, through all its lines."""
        return np.array(self.data.replace(",", " ").split(), dtype=np.int64)

    def table(self, width: int) -> Floats:
        """The first numbers of each line. Those that are blank or missing are zero."""
        text = self.data.replace("D", "E").replace("d", "e")
        try:
            rows = (
                np.loadtxt(io.StringIO(text), delimiter=",", ndmin=2) if text else np.zeros((0, 0))
            )
        except ValueError:
            padded = re.sub(r",(?=[ \t]*[,\n])", ",0", text.replace("\n", "," * width + "\n"))
            rows = np.loadtxt(io.StringIO(padded), delimiter=",", ndmin=2, usecols=range(width))
        return np.pad(rows[:, :width], [(0, 0), (0, max(width - rows.shape[1], 0))])


def complete(word: str, known: Iterable[str]) -> str:
    """The one known word that this abbreviates, or else the word itself."""
    matches = [full for full in known if full.startswith(word) and len(word) >= _SHORTEST]
    return matches[0] if len(matches) == 1 else word


def _parse(line: str) -> tuple[str, dict[str, str]]:
    """Blanks on a keyword line mean nothing, unless they are in quotes."""
    keyword, *items = re.findall(r'(?:"[^"]*"|[^,"])+', line.replace("\n", "")) or [""]
    parameters = {}
    for name, _, value in (item.partition("=") for item in items):
        key = complete("".join(name.split()).upper(), _PARAMETERS)
        parameters[key] = value.strip().strip('"')
    return "".join(keyword.split()).upper(), parameters


def _lines(path: Path, parents: tuple[Path, ...] = ()) -> str:
    """The file without its comments, and with the files that it includes."""
    if path.resolve() in parents:
        raise ValueError(f"{path} includes itself.")
    text = re.sub(r"(?m)^\*\*.*\n", "", plain_text(decode(path.read_bytes())))

    def included(found: re.Match[str]) -> str:
        keyword, parameters = _parse(found[1])
        keyword = complete(keyword, ["INCLUDE"])
        if "INPUT" not in parameters or keyword not in ("INCLUDE", "NODE", "ELEMENT"):
            return found[0]
        lines = _lines(path.parent / parameters["INPUT"], (*parents, path.resolve()))
        return lines if keyword == "INCLUDE" else found[0] + lines

    return re.sub(_KEYWORD_LINE, included, text)


# A keyword line that ends in a comma goes on, unless data follows.
_KEYWORD_LINE = r"(?m)^\*((?:.*,[ \t]*\n(?=[A-Za-z].*=|(?i:gen)\w*[ \t]*[,\n]))*.*)\n"


def read_options(path: Path) -> Iterator[Option]:
    """The file's options, in their order."""
    _, *parts = re.split(_KEYWORD_LINE, _lines(path))
    for line, data in zip(parts[::2], parts[1::2], strict=True):
        yield Option(*_parse(line), data)
