"""A file of tables, for any number of ranks. ``docs/fracture.md`` has its format."""

import json
import os
import struct
import zlib
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..arrays import runs
from ..la.collective import shared_errors

_MAGIC, _VERSION = b"dolfinx_splice fracture\n", 1
# The magic, the version, and the offset, the length and the CRC-32 of the index.
_HEAD = struct.Struct(f"<{len(_MAGIC)}sQQQQ")
_ROWS = 1 << 18  # in one chunk

type Tables = dict[str, np.ndarray]


def write_tables(
    comm: MPI.Comm, path: str | PathLike[str], facts: dict[str, Any], tables: Tables
) -> None:
    """Write all ranks' rows of 64-bit integers, and the first rank's ``facts``."""
    path = Path(path)
    partial = path.with_name(path.name + ".partial")
    chunks = [
        (name, rows[part].astype("<i8"))
        for name, rows in tables.items()
        for part in runs(len(rows), _ROWS)
    ]
    sizes = comm.allgather(sum(rows.nbytes for _, rows in chunks))
    offset, index = _HEAD.size + sum(sizes[: comm.rank]), []
    with shared_errors(comm):
        if comm.rank == 0:
            partial.write_bytes(b"")
    with shared_errors(comm), partial.open("r+b") as file:
        file.seek(offset)
        for name, rows in chunks:
            index.append((name, file.tell(), len(rows), zlib.crc32(data := rows.tobytes())))
            file.write(data)
        file.flush()
        os.fsync(file.fileno())
    listed = comm.gather(index)
    with shared_errors(comm):
        if listed is not None:
            widths = {name: rows.shape[1] for name, rows in tables.items()}
            text = json.dumps(
                {"facts": facts, "widths": widths, "chunks": [c for own in listed for c in own]}
            ).encode()
            with partial.open("r+b") as file:
                file.write(
                    _HEAD.pack(
                        _MAGIC, _VERSION, _HEAD.size + sum(sizes), len(text), zlib.crc32(text)
                    )
                )
                file.seek(_HEAD.size + sum(sizes))
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)


def read_tables(comm: MPI.Comm, path: str | PathLike[str]) -> tuple[dict[str, Any], Tables]:
    """The facts, and some of each table's rows, so that all ranks together have all."""
    with shared_errors(comm), Path(path).open("rb") as file:
        size = os.fstat(file.fileno()).st_size

        def read(offset: int, length: int, checksum: int) -> bytes:
            if offset + length <= size:
                file.seek(offset)
                if zlib.crc32(data := file.read(length)) == checksum:
                    return data
            raise ValueError(f"The checkpoint {path} is damaged, or was cut short.")

        magic, version, *where = _HEAD.unpack(file.read(_HEAD.size).ljust(_HEAD.size, b"\xff"))
        if magic != _MAGIC:
            raise ValueError(
                f"{path} is no checkpoint of a fracture problem, or its start is damaged."
            )
        if version != _VERSION:
            raise ValueError(
                f"The checkpoint {path} is damaged, or has the format {version} of a later "
                f"release. This one reads format {_VERSION}."
            )
        index = json.loads(read(*where))
        widths = index["widths"]
        parts = {name: [np.zeros((0, width), dtype=np.int64)] for name, width in widths.items()}
        for name, offset, count, checksum in index["chunks"][comm.rank :: comm.size]:
            data = read(offset, 8 * count * widths[name], checksum)
            parts[name].append(np.frombuffer(data, "<i8").reshape(count, widths[name]))
    return index["facts"], {name: np.concatenate(own) for name, own in parts.items()}
