"""VTK's XML format for unstructured grids (VTU), and its legacy format."""

import re
from pathlib import Path

from .content import Content
from .converted import read_with_meshio
from .pieces import join_pieces
from .text import decode, plain_text, xml_text

_PIECE = rb"(?s)<Piece\b[^>]*?(?:/>|>.*?</Piece>)"
_OFFSET = rb"""\boffset\s*=\s*["']\s*(\d+)\s*["']"""


def _keep_own_arrays(xml: bytes, offsets: list[int], appended: bytes) -> tuple[bytes, bytes]:
    """The XML of one piece, and the appended section with only the arrays that it refers to."""
    head, _, data = appended.partition(b"_")
    last = data.rindex(b"\n", 0, data.rindex(b"</AppendedData>"))
    ends = dict(zip(offsets, [*offsets[1:], last], strict=True))
    kept = bytearray()

    def move(found: re.Match[bytes]) -> bytes:
        start = len(kept)
        kept.extend(data[int(found[1]) : ends[int(found[1])]])
        return b'offset="%d"' % start

    xml = re.sub(_OFFSET, move, xml)
    return xml, head + b"_" + kept + b"\n</AppendedData></VTKFile>"


def read_vtu(path: Path) -> Content:
    """meshio loses the cells of all pieces but the last, so it is given one at a time."""
    data = path.read_bytes()
    is_raw = re.search(rb"""<AppendedData\s+encoding\s*=\s*["']raw""", data)
    xml, tag, appended = (data if is_raw else xml_text(data).encode()).partition(b"<AppendedData")
    # Later versions differ only in cells of a higher order, which are refused.
    xml = re.sub(rb"""(<VTKFile[^>]*\sversion\s*=\s*["'])2\.\d""", rb"\g<1>1.0", xml, count=1)
    xml = re.sub(rb"(?s)<!--.*?-->", b"", xml)
    pieces, contents = list(re.finditer(_PIECE, xml)), []
    if not pieces:
        raise ValueError(f"{path} holds no whole piece of a VTU file. Is it cut short?")
    offsets = sorted({int(offset) for offset in re.findall(_OFFSET, xml)})
    for piece in pieces:
        own, rest = xml[: pieces[0].start()] + piece[0] + xml[pieces[-1].end() :], tag + appended
        if len(pieces) > 1 and tag:
            own, rest = _keep_own_arrays(own, offsets, rest)
        stated = re.search(rb"""NumberOfCells\s*=\s*["']\s*(\d+)""", piece[0])
        if stated and (count := int(stated[1])):
            contents.append(read_with_meshio(path, "vtu", own + rest, count))
    return join_pieces(contents) if contents else Content(path, None)


def read_vtk(path: Path) -> Content:
    data = path.read_bytes()
    if not re.search(rb"(?im)^\s*BINARY\s*$", data[:600]):
        text = re.sub(r"\r\n?", "\n", decode(data)).lstrip()
        # The second line is a title, which may be blank.
        header = re.match(r"(?is)(#[^\n]*).*?\n\s*ASCII\s*\n", text[:600])
        if header is None:
            raise ValueError(f"{path} is not a VTK file: it has no header.")
        # A block of metadata ends at an empty line, after its list of keys if it has one.
        metadata = r"(?m)^[ \t]*METADATA\s+(?:(?:[^\d\s].*\n\s*)*?INFORMATION\b)?(?:.*\S.*\n?)*"
        body = (
            re.sub(metadata, "", text[header.end() :])
            if "METADATA" in text
            else text[header.end() :]
        )
        data = f"{header[1]}\nmesh\nASCII\n{plain_text(body)}".encode()
    stated = re.search(rb"(?i)\nCELL_TYPES +(\d+)", data)
    return read_with_meshio(path, "vtk", data, stated and int(stated[1]))
