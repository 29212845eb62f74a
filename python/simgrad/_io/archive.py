"""Files of plain arrays with a header in JSON: numpy's .npz, with no pickle in it."""

import io
import json
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from simgrad._base.errors import InputError
from simgrad._io.stored import Json, check_version

Built = TypeVar("Built")

_SIGNS_OF_DAMAGE = (
    *(OSError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error),
    *(LookupError, TypeError, ValueError, AttributeError, RuntimeError),
)


@dataclass(frozen=True)
class ArchiveFormat:
    """One kind of archive.

    Attributes:
        kind: What the file holds, as its header and the messages call it.
        version: The format version that is written. Earlier ones are read too.
        header: The name of the array that holds the header.
        advice: What the user should do about a file that cannot be read.
        max_bytes: The largest size after unpacking.
    """

    kind: str
    version: int
    header: str
    advice: str
    max_bytes: int

    def pack(self, header: Json, arrays: Mapping[str, Any]) -> bytes:
        """Return the bytes of a file."""
        text = json.dumps({"format_version": self.version, "kind": self.kind, **header})
        data = io.BytesIO()
        np.savez(data, **{self.header: np.array(text), **arrays})
        return data.getvalue()

    def read(self, path: Path, build: Callable[[Json, dict[str, Any]], Built]) -> Built:
        """Return `build(header, arrays)`. An error in it is reported as damage to the file."""
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
                if sum(member.file_size for member in stored.zip.infolist()) > self.max_bytes:
                    raise ValueError
                arrays = dict(stored)
            # The header is text or bytes, and json.loads knows either encoding.
            header = json.loads(arrays.pop(self.header).tobytes())
            if header.get("kind", self.kind) != self.kind:
                raise ValueError
            check_version(path, header["format_version"], self.version, self.kind)
            return build(header, arrays)
        except InputError:
            raise
        except _SIGNS_OF_DAMAGE as error:
            reason = getattr(error, "strerror", 0) or f"this is no {self.kind}, or it is damaged"
            raise InputError(f"{path}: {reason}.\n{self.advice}") from None

    def holds(self, path: Path) -> bool:
        """Return whether the file is a whole archive of this kind."""
        try:
            return self.read(path, lambda header, _: "kind" in header)
        except InputError:
            return False
