"""Version 2 of the checkpoint: one file that all ranks write and read through MPI-IO.

    the magic line, the length of the header, the header in JSON, its CRC-32, the blocks

A block holds the coordinates of some nodes and the vectors' values there, all little-endian. The
header lists each block's size, CRC-32 and bounding box. So a rank reads only the blocks near its
own nodes, one at a time, however many ranks wrote them.
"""

import json
import os
import struct
import uuid
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from splitfem._core.arrays import Array
from splitfem._core.errors import InputError
from splitfem._core.runtime.saved import Saved, damaged_checkpoint
from splitfem._fem.spaces.routing import batches

VERSION = 2

_MAGIC, _LENGTH = b"splitfem checkpoint\n", struct.Struct("<Q")
_NODES_IN_A_BLOCK = 2**15


@dataclass(frozen=True)
class SharedFile:
    """Reading does not communicate."""

    path: Path
    header: dict[str, Any]
    start: int

    @staticmethod
    def open(path: Path) -> "SharedFile | None":
        """None if the file is of another kind."""
        try:
            with path.open("rb") as file:
                if file.read(len(_MAGIC)) != _MAGIC:
                    return None
                length = min(*_LENGTH.unpack(file.read(_LENGTH.size)), path.stat().st_size)
                text = file.read(length)
                if _LENGTH.unpack(file.read(_LENGTH.size)) != (zlib.crc32(text),):
                    raise ValueError("its header has changed")
                found = SharedFile(path, json.loads(text), file.tell())
        except (OSError, ValueError, struct.error) as error:
            raise damaged_checkpoint(path, error) from error
        if (version := found.header["version"]) != VERSION:
            raise InputError(
                f"the checkpoint {path} has format version {version}, and this release reads "
                f"versions up to {VERSION}"
            )
        if found.start + sum(block[1] for block in found.header["blocks"]) != path.stat().st_size:
            raise damaged_checkpoint(path, "its length has changed")
        return found

    def blocks(self, lower: Array, upper: Array) -> Iterator[tuple[Array, Array]]:
        """The nodes and the vectors of the blocks that meet a box."""
        offset, dimension = self.start, len(lower)
        file = MPI.File.Open(MPI.COMM_SELF, str(self.path), MPI.MODE_RDONLY)
        try:
            for count, size, checksum, low, high in self.header["blocks"]:
                if (lower <= high).all() and (low <= upper).all():
                    file.Read_at(offset, data := bytearray(size))
                    if zlib.crc32(data) != checksum:
                        raise damaged_checkpoint(self.path, "a block has changed")
                    nodes = np.frombuffer(data, "<f8", dimension * count)
                    vectors = np.frombuffer(data, "<c16", offset=nodes.nbytes)
                    yield nodes.reshape(dimension, count), vectors.reshape(-1, count)
                offset += size
        finally:
            file.Close()


def write_shared(path: Path, mine: Saved, comm: MPI.Intracomm) -> str | None:
    """Write each rank's nodes and vectors, whole or not at all. What went wrong, if anything."""

    def blocks() -> Iterator[tuple[Array, bytes]]:
        for some in batches(mine.nodes.shape[1], _NODES_IN_A_BLOCK):
            nodes, vectors = mine.nodes[:, some], mine.vectors[:, some]
            yield nodes, nodes.astype("<f8").tobytes() + vectors.astype("<c16").tobytes()

    listed = comm.allgather(
        [
            (
                x.shape[1],
                len(data),
                zlib.crc32(data),
                x.min(axis=1).tolist(),
                x.max(axis=1).tolist(),
            )
            for x, data in blocks()
        ]
    )
    header = {
        "version": VERSION,
        "signature": mine.signature.tolist(),
        "steps": mine.steps,
        "reflected": mine.reflected,
        "blocks": [block for part in listed for block in part],
    }
    text = comm.bcast(json.dumps(header).encode())
    head = _MAGIC + _LENGTH.pack(len(text)) + text + _LENGTH.pack(zlib.crc32(text))
    offset = len(head) + sum(block[1] for part in listed[: comm.rank] for block in part)
    target = path.resolve()
    partial = comm.bcast(target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial"))
    troubles: list[str] = []

    def attempt(action: Any, *arguments: Any) -> Any:
        """A rank that fails still takes part in the collective calls that follow."""
        try:
            return action(*arguments)
        except (MPI.Exception, OSError) as error:
            troubles.append(str(error).strip().splitlines()[-1])

    if comm.rank == 0:
        attempt(partial.write_bytes, head)
    comm.Barrier()
    # Without MODE_CREATE this fails on all ranks if one of them does not see the first one's file.
    if (file := attempt(MPI.File.Open, comm, str(partial), MPI.MODE_WRONLY)) is not None:
        for _, data in blocks():
            status = MPI.Status()
            attempt(file.Write_at, offset, data, status)
            if status.Get_count() != len(data):
                troubles.append("a block was cut short; the disk may be full")
            offset += len(data)
        attempt(file.Sync)
        attempt(file.Close)
    failed = comm.allreduce(troubles[:1])
    if comm.rank == 0:
        if not failed:
            attempt(os.replace, partial, target)
        with suppress(OSError):
            partial.unlink()
    failed = failed or comm.bcast(troubles)
    return f"cannot write the checkpoint {path} ({failed[0]})" if failed else None
