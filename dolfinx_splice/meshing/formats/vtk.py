"""VTK's XML format for unstructured grids (VTU), and its legacy format."""

import re
from base64 import b64encode
from pathlib import Path

from .content import Content
from .converted import read_with_meshio
from .pieces import join_pieces
from .text import decode, plain_text, xml_text

_PIECE = rb"(?s)<Piece\b[^>]*?(?:/>|>.*?</Piece>)"
_OFFSET = rb"""\boffset\s*=\s*["']\s*(\d+)\s*["']"""


def _inline_arrays(xml: bytes, appended: bytes, is_raw: bool) -> bytes:
    """The XML with each appended array moved into its own element, in base64.

    meshio decodes the appended section past an array's end, which newer Pythons refuse.
    """
    data = appended[appended.index(b"_") + 1 : appended.rindex(b"</AppendedData>")]
    offsets = sorted({int(offset) for offset in re.findall(_OFFSET, xml)})
    ends = dict(zip(offsets, [*offsets[1:], len(data)], strict=False))
    width = 8 if re.search(rb"""header_type\s*=\s*["']UInt64""", xml) else 4
    is_compressed, is_big = re.search(rb"\bcompressor\s*=", xml), b"BigEndian" in xml

    def inline(tag: re.Match[bytes]) -> bytes:
        found = re.search(_OFFSET, tag[1])
        if found is None:
            return tag[0]
        array = data[int(found[1]) : ends[int(found[1])]]
        if is_raw:  # A compressed array's header lists its blocks, and is encoded by itself.
            blocks = int.from_bytes(array[:width], "big" if is_big else "little")
            header = (3 + blocks) * width if is_compressed else 0
            array = b64encode(array[:header]) + b64encode(array[header:])
        start = re.sub(rb"""format\s*=\s*["']appended["']""", b'format="binary"', tag[1])
        return start + b">" + array + (b"</DataArray>" if tag[2] else b"")

    return re.sub(rb"(<DataArray\b[^>]*?)(/?)>", inline, xml) + b"</VTKFile>"


def read_vtu(path: Path) -> Content:
    """meshio loses the cells of all pieces but the last, so it is given one at a time."""
    data = path.read_bytes()
    is_raw = re.search(rb"""<AppendedData\s+encoding\s*=\s*["']raw""", data)
    xml, tag, appended = (data if is_raw else xml_text(data).encode()).partition(b"<AppendedData")
    # Later versions differ only in cells of a higher order, which are refused.
    xml = re.sub(rb"""(<VTKFile[^>]*\sversion\s*=\s*["'])2\.\d""", rb"\g<1>1.0", xml, count=1)
    xml = re.sub(rb"(?s)<!--.*?-->", b"", xml)
    if tag:
        xml = _inline_arrays(xml, appended, bool(is_raw))
    pieces, contents = list(re.finditer(_PIECE, xml)), []
    if not pieces:
        raise ValueError(f"{path} holds no whole piece of a VTU file. Is it cut short?")
    for piece in pieces:
        own = xml[: pieces[0].start()] + piece[0] + xml[pieces[-1].end() :]
        stated = re.search(rb"""NumberOfCells\s*=\s*["']\s*(\d+)""", piece[0])
        if stated and (count := int(stated[1])):
            contents.append(read_with_meshio(path, "vtu", own, count))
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
