"""The nodes, elements and sets of an Abaqus input file."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...arrays import Floats, Ints
from .abaqus_syntax import Option, complete, read_options
from .content import CELLS, Content

# An element's name is its family, its number of nodes, and letters for the variant.
_PLANE = "CPS|CPE|CPEG|CAX|CGAX|DC2D|DCAX|DCC2D|DCCAX|AC2D|ACAX|EMC2D|COH2D|COHAX|WARP2D"
_SHELL = "S|STRI|DS|M3D|SFM3D|R3D"
_SOLID = "C3D|DC3D|DCC3D|AC3D|EC3D|EMC3D|FC3D|Q3D|QEC3D|COH3D|SC|CSS"
_ELEMENTS = {
    "point": "MASS|ROTARYI|HEATCAP|SPRING1|DASHPOT1",
    "interval": r"(T[23]D|DC1D|DCC1D|AC1D|R2D|RAX|RB[23]D)2[A-Z]*|(B|PIPE)[23][13][A-Z]*"
    r"|(D?S|MG?)AX1|FRAME[23]D",
    "triangle": f"({_PLANE}|{_SHELL})3[A-Z]*",
    "quadrilateral": f"({_PLANE}|{_SHELL})4[A-Z]*|S4R5",
    "tetrahedron": f"({_SOLID})4[A-Z]*",
    "hexahedron": f"({_SOLID})8[A-Z]*",
}
#: Keywords that make or move nodes or elements, and that are not followed.
_REFUSED = (
    *("ELGEN", "ELCOPY", "NGEN", "NFILL", "NCOPY", "NMAP", "SYSTEM", "IMPERFECTION", "IMPORT"),
    *("SYMMETRICMODELGENERATION", "PARAMETERSHAPEVARIATION", "ADJUST"),
)
_FOLLOWED = "NODE", "ELEMENT", "NSET", "ELSET", "PART", "INSTANCE", "ENDPART", "ENDINSTANCE"
_SPAN = 1 << 32  # Each instance numbers its nodes and elements anew, within this range.


def _refuse(path: Path, what: str) -> NotImplementedError:
    return NotImplementedError(
        f"{path} has {what}, which changes the mesh and is not followed. Write the file with all "
        "nodes and elements listed at their places, without parts and assemblies."
    )


def _instantiate(path: Path) -> Iterator[tuple[str, Option]]:
    """The options that make the mesh, each with the name of its instance, or with none."""
    parts: dict[str, list[Option]] = defaultdict(list)
    part, instance, has_instance = None, "", False
    for option in read_options(path):
        keyword = complete(option.keyword, (*_FOLLOWED, *_REFUSED))
        option, name = option._replace(keyword=keyword), option.parameters.get("NAME", "").upper()
        if keyword in _REFUSED and (option.data or keyword != "SYSTEM"):
            raise _refuse(path, f"*{keyword}")
        if keyword == "PART":
            part = name
        elif keyword == "INSTANCE":
            placement = option.table(7)  # a shift, and then an axis and an angle
            if placement[:1].any() or placement[1:, 6].any() or "PART" not in option.parameters:
                raise _refuse(path, f"a placed or imported *INSTANCE, {name}")
            instance, has_instance = name, True
            yield from ((name, own) for own in parts[option.parameters["PART"].upper()])
        elif keyword in ("ENDPART", "ENDINSTANCE"):
            part, instance = None, ""
        elif keyword in _FOLLOWED and part is not None:
            parts[part].append(option)
        elif keyword in _FOLLOWED:
            yield instance, option
    if not has_instance:  # Some programs export parts alone.
        yield from ((name, option) for name, options in parts.items() for option in options)


class _Model:
    """Nodes and elements have labels, which are their numbers in the range of their instance."""

    def __init__(self, path: Path) -> None:
        self._path, self._instances = path, {"": 0}
        self._nodes: list[tuple[Ints, Floats]] = []
        self._blocks: list[tuple[str, Ints]] = []  # rows of an element's label and its nodes'
        #: By keyword, instance and name in capitals: the name as first written, and the labels.
        self._sets: dict[tuple[str, str, str], tuple[str, list[Ints]]] = {}

    def _offset(self, instance: str) -> int:
        return _SPAN * self._instances.setdefault(instance, len(self._instances))

    def _add_to_set(self, keyword: str, instance: str, name: str, labels: Ints) -> None:
        """A set that is named again grows."""
        self._sets.setdefault((keyword, instance, name.upper()), (name, []))[1].append(labels)

    def _members(self, keyword: str, instance: str, name: str) -> Ints:
        """The labels that an item stands for: a number or a set, perhaps after "instance."."""
        prefix, _, rest = name.upper().partition(".")
        if rest and prefix in self._instances:
            instance, name = prefix, rest
        if name.isdigit():
            return np.array([self._offset(instance) + int(name)])
        if (found := self._sets.get((keyword, instance, name.upper()))) is None:
            raise ValueError(f"{self._path} uses the {keyword} {name!r} before it defines it.")
        return np.concatenate(found[1])

    def _read_nodes(self, instance: str, option: Option) -> Ints:
        if (system := option.parameters.get("SYSTEM", "R").upper()) != "R":
            raise _refuse(self._path, f"*NODE with SYSTEM={system}")
        table = option.table(4)
        self._nodes.append((self._offset(instance) + table[:, 0].astype(np.int64), table[:, 1:]))
        return self._nodes[-1][0]

    def _read_elements(self, instance: str, option: Option) -> Ints:
        name = option.parameters.get("TYPE", "").upper()
        kind = next((k for k, names in _ELEMENTS.items() if re.fullmatch(names, name)), None)
        if kind is None:
            raise NotImplementedError(
                f"{self._path} has {name} elements. Only first-order intervals, triangles, "
                "quadrilaterals, tetrahedra and hexahedra are supported."
            )
        numbers, width = option.integers(), 1 + CELLS[kind][1]
        lines = option.data.count("\n")
        if len(numbers) % width or len(numbers) > width * lines:
            raise ValueError(
                f"{self._path} has {name} elements without {width - 1} nodes. Is it cut short?"
            )
        self._blocks.append((kind, self._offset(instance) + numbers.reshape(-1, width)))
        return self._blocks[-1][1][:, 0]

    def _read_set(self, instance: str, option: Option) -> Ints:
        keyword, parameters = option.keyword, option.parameters
        instance = parameters.get("INSTANCE", instance).upper()
        if keyword == "NSET" and "ELSET" in parameters:
            elements = self._members("ELSET", instance, parameters["ELSET"])
            parts = [rows[np.isin(rows[:, 0], elements), 1:].ravel() for _, rows in self._blocks]
        elif "GENERATE" in parameters:
            ranges = option.table(3).astype(np.int64)
            parts = [
                self._offset(instance) + np.arange(a, b + 1, step or 1) for a, b, step in ranges
            ]
        elif re.search(r"[^\d,\s]", option.data):
            parts = [self._members(keyword, instance, item) for item in option.fields()]
        else:
            parts = [self._offset(instance) + option.integers()]
        return np.concatenate([np.zeros(0, dtype=np.int64), *parts])

    def read(self, instance: str, option: Option) -> None:
        """Follow one option."""
        reader, keyword = {
            "NODE": (self._read_nodes, "NSET"),
            "ELEMENT": (self._read_elements, "ELSET"),
        }.get(option.keyword, (self._read_set, option.keyword))
        labels = reader(instance, option)
        if keyword in option.parameters:
            self._add_to_set(keyword, instance, option.parameters[keyword], labels)

    def content(self) -> Content:
        """What has been read. Of a node that is defined twice, the last place counts."""
        if not self._nodes:
            raise ValueError(f"{self._path} has no nodes. Is it an Abaqus input file?")
        labels, x = (np.concatenate(part)[::-1] for part in zip(*self._nodes, strict=True))
        labels, last = np.unique(labels, return_index=True)
        content, blocks = Content(self._path, x[last]), []
        for kind, rows in self._blocks:
            if len(missing := rows[:, 1:][~np.isin(rows[:, 1:], labels)]):
                raise ValueError(
                    f"{self._path} uses the node {missing[0] % _SPAN}, which it lacks. "
                    "Is it cut short?"
                )
            blocks.append(
                (kind, rows[:, 0], content.add(kind, np.searchsorted(labels, rows[:, 1:])))
            )
        for (keyword, instance, _), (own, parts) in self._sets.items():
            members = np.concatenate(parts)
            # A set of a part has its plain name for all instances, and one name for each.
            for name in [own, f"{instance}.{own}"][
                : 1 + (bool(instance) and len(self._instances) > 2)
            ]:
                if keyword == "NSET":
                    points = np.flatnonzero(np.isin(labels, members))
                    content.add_set("point", content.add("point", points), name)
                for kind, elements, rows in blocks if keyword == "ELSET" else ():
                    content.add_set(kind, rows[np.isin(elements, members)], name)
        return content


def read_abaqus(path: Path) -> Content:
    model = _Model(path)
    for instance, option in _instantiate(path):
        model.read(instance, option)
    return model.content()
