"""A file of records that only grows, and that no crash can leave half written.

Format 1: 16 bytes of magic, then the version (u32), the committed length of the file (u64) and a
CRC-32 of those (u32), all little-endian. Each record is its length (u64), its CRC-32 (u32) and an
`.npz` archive. A record counts once the committed length covers it, and that is written last.
"""

import io
import json
import os
import struct
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsl._results.files import replacing

FORMAT = 1
_MAGIC = b"jaxsl checkpoint"
_HEADER, _FRAME = struct.Struct("<16sIQI"), struct.Struct("<QI")


class Schema(NamedTuple):
    """How a file holds a class: under fixed names, so that code can be renamed."""

    kind: Any
    fields: str
    build: Callable[..., Any] | None = None  # from the fields, if not `kind` itself
    parts: Callable[[Any], Any] = tuple  # the fields, in order


class RecordFile:
    """Records are nests of dicts, lists, arrays and the classes in `schemas`. No pickle."""

    def __init__(self, path: str | os.PathLike[str], schemas: Mapping[str, Schema]) -> None:
        self.path, self.schemas = Path(path), schemas
        self.length = 0

    @property
    def holds_anything(self) -> bool:
        return self.path.exists() and self.path.stat().st_size > 0

    def read(self) -> Iterator[Any]:
        with open(self.path, "rb") as file:
            self.length = self._committed(file)
            if os.fstat(file.fileno()).st_size < self.length:
                raise self.damaged("it has been cut short")
            while file.tell() < self.length:
                size, checksum = _FRAME.unpack(file.read(_FRAME.size).ljust(_FRAME.size))
                payload = file.read(min(size, self.length))
                if len(payload) != size or zlib.crc32(payload) != checksum:
                    raise self.damaged("a checksum is wrong")
                yield from_npz(payload, self.schemas)

    def head(self, records: Iterator[Any], method: str) -> Any:
        """The first record, if the file is `method`'s. Early ones of `sample` name none."""
        try:
            head = next(records)
        except KeyError:  # it holds named tuples, as only those of `sample` do
            head = {}
        if (found := head.get("method", "sample")) != method:
            raise ValueError(
                f"{self.path} is a checkpoint of {found}, not of {method}. Give another path."
            )
        return head

    def is_recognised(self) -> bool:
        with open(self.path, "rb") as file:
            return file.read(len(_MAGIC)) == _MAGIC

    def rewrite(self, records: list[Any]) -> None:
        body = b"".join(map(self._frame, records))
        with replacing(self.path) as temporary:
            temporary.write_bytes(_header(_HEADER.size + len(body)) + body)
        self.length = _HEADER.size + len(body)

    def append(self, record: Any) -> None:
        frame = self._frame(record)
        with open(self.path, "rb+") as file:
            if self._committed(file) != self.length:
                raise ValueError(f"Another run is writing to {self.path}. Give each its own file.")
            for offset, content in ((self.length, frame), (0, _header(self.length + len(frame)))):
                file.seek(offset)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        self.length += len(frame)

    def damaged(self, cause: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} is damaged or is not a checkpoint: {cause}. It has been "
            "left untouched. Restore a copy, or give another path to start again."
        )

    def _committed(self, file: Any) -> int:
        raw = file.read(_HEADER.size)
        magic, version, length, checksum = _HEADER.unpack(raw.ljust(_HEADER.size))
        if magic != _MAGIC or zlib.crc32(raw[:-4]) != checksum:
            raise self.damaged("its header is wrong")
        if version > FORMAT:
            raise ValueError(
                f"{self.path} has format {version}, and this jaxsl reads {FORMAT}. Upgrade it."
            )
        return length

    def _frame(self, record: Any) -> bytes:
        payload = to_npz(record, self.schemas)
        return _FRAME.pack(len(payload), zlib.crc32(payload)) + payload


def to_npz(record: Any, schemas: Mapping[str, Schema]) -> bytes:
    """The record as an archive of numbered arrays, with a JSON "outline" of where each belongs."""
    arrays: dict[str, Any] = {}

    def encoded(value: Any) -> Any:
        if hasattr(value, "dtype"):
            arrays[name := str(len(arrays))] = np.asarray(value)
            return ["array", name]
        for name, (kind, fields, _, parts) in schemas.items():
            if type(value) is kind:
                return [name, encoded(dict(zip(fields.split(), parts(value), strict=False)))]
        if isinstance(value, dict):
            return ["dict", {key: encoded(item) for key, item in value.items()}]
        if type(value) in (list, tuple):
            return [type(value).__name__, list(map(encoded, value))]
        if value is None or jax.tree_util.all_leaves([value]):
            return ["plain", value]
        return encoded(jax.tree.leaves(value))  # the state of a user's own part

    outline = json.dumps(encoded(record)).encode()
    np.savez(buffer := io.BytesIO(), outline=np.frombuffer(outline, np.uint8), **arrays)
    return buffer.getvalue()


def from_npz(payload: bytes, schemas: Mapping[str, Schema]) -> Any:
    def decoded(outline: Any) -> Any:
        match outline:
            case "plain", value:
                return value
            case "array", name:
                return arrays[name]
            case "dict", items:
                return {key: decoded(item) for key, item in items.items()}
            case ("list" | "tuple") as kind, items:
                return (list if kind == "list" else tuple)(map(decoded, items))
            case _:
                (kind, fields, build, _), stored = schemas[outline[0]], outline[1][1]
                return (build or kind)(*(decoded(stored[x]) for x in fields.split()))

    with np.load(io.BytesIO(payload), allow_pickle=False) as arrays:
        return decoded(json.loads(arrays["outline"].tobytes()))


def _header(length: int) -> bytes:
    start = _HEADER.pack(_MAGIC, FORMAT, length, 0)[:-4]
    return start + struct.pack("<I", zlib.crc32(start))
