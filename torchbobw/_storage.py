"""Files that are written whole or not at all, and the checkpoint container."""

import os
import pickle
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import torch

FORMAT = "torchbobw"
VERSION = 1


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of ``path`` only once it is complete and on disk."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with atomic(path) as file:
        file.write(text.encode())


def write_checkpoint(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    with atomic(path) as file:
        torch.save({"format": FORMAT, "version": VERSION, **content}, file)


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read tensors and plain data onto the CPU. Nothing in the file is run."""
    with Path(path).open("rb") as file:
        try:
            # torch.load ignores the archive's checksums, so a flipped bit would pass unnoticed.
            if zipfile.ZipFile(file).testzip() is not None:
                raise zipfile.BadZipFile
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            raise ValueError(
                f"{path} is not a torchbobw checkpoint: it holds objects other than tensors and plain data"
            ) from error
        except Exception as error:  # zipfile and torch raise many types for damaged input
            raise ValueError(f"{path} is truncated, damaged or not a torchbobw checkpoint") from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{path} is not a torchbobw checkpoint")
    version = content.get("version")
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{path} is damaged: it has no valid format version")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the version {VERSION} that this torchbobw "
            "reads: upgrade torchbobw"
        )
    return content
