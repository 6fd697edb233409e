"""Files that a command saves. None is overwritten unasked, and none is left half written."""

import os
from pathlib import Path

from bridge.core.face import StartError
from bridge.toml_input import InputError


def check_free(file: Path, force: bool) -> None:
    """Before the work, which may take minutes."""
    if file.is_dir():
        raise InputError([f"{file} is a folder; name a file."])
    if file.is_file() and not force:
        raise InputError([f"{file} exists already. Choose another name, or add --force to replace it."])
    if not file.exists() and not (file.parent.is_dir() and os.access(file.parent, os.W_OK)):
        raise InputError([f"{file} cannot be written: {file.parent} is not a folder that this user may write."])


def save(file: Path, content: bytes, force: bool) -> None:
    try:
        if file.exists() and not file.is_file():
            file.write_bytes(content)  # a pipe, or /dev/stdout
            return
        final = file.resolve()
        partial = final.with_name(f".hart-bridge-{os.getpid()}.partial")
        try:
            with partial.open("xb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            check_free(file, force)
            partial.replace(final)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise unwritable(file, error) from None


def save_text(file: Path, text: str, form: str, force: bool) -> None:
    """Without the byte-order mark, Excel takes a CSV file for one in the local code page."""
    save(file, text.encode("utf-8-sig" if form == "csv" else "utf-8", "replace"), force)


def unwritable(file: Path, error: OSError) -> StartError:
    return StartError(f"{file} cannot be written: {error.strerror}")
