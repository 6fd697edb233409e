"""The bridge's own clock and disk, which the campaign can break without touching the machine's."""

import contextlib
import errno
import mmap
import os
import resource
import shutil
import struct
import subprocess
from pathlib import Path

import pytest


class Clock:
    def __init__(self, folder):
        compiler = shutil.which("cc") or pytest.skip("a C compiler is not installed")
        library, self._file = folder / "clock.so", folder / "clock-offset"
        subprocess.run([compiler, "-shared", "-fPIC", "-o", library, Path(__file__).with_name("clock.c")], check=True)
        self._file.write_bytes(bytes(8))
        self.env = {"LD_PRELOAD": str(library), "CLOCK_OFFSET_FILE": str(self._file)}

    def shift(self, seconds):
        with self._file.open("r+b") as stream:
            stream.write(struct.pack("q", round(seconds)))


class Disk:
    """A small tmpfs where one may be mounted. Elsewhere, a limit on the size of the process's files fills it."""

    def __init__(self, folder, mount):
        self.folder = folder
        folder.mkdir()
        command = ["mount", "-t", "tmpfs", "-o", "size=24m", "campaign", folder]
        self.mounted = mount and subprocess.run(command, capture_output=True).returncode == 0

    def close(self):
        if self.mounted:
            subprocess.run(["umount", self.folder], check=True)

    @contextlib.contextmanager
    def full(self, pid):
        limits = resource.prlimit(pid, resource.RLIMIT_FSIZE)
        if self.mounted:
            self._fill()
        else:
            resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, limits[1]))
        try:
            yield
        finally:
            (self.folder / "ballast").unlink(missing_ok=True)
            with contextlib.suppress(ProcessLookupError):
                resource.prlimit(pid, resource.RLIMIT_FSIZE, limits)

    def _fill(self):
        with (self.folder / "audit.jsonl").open("ab") as trail:
            trail.write(b"\n" * (-trail.tell() % mmap.PAGESIZE))  # or its last page would still have room
        with (self.folder / "ballast").open("wb", buffering=0) as ballast:
            try:
                while True:
                    os.write(ballast.fileno(), bytes(1 << 20))
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise
