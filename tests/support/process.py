"""The real `hart-bridge run` process, with a notify socket in systemd's place and its log at hand."""

import asyncio
import os
import signal
import socket
import subprocess
import sys
import threading
import time
import uuid
from pathlib import Path

ROOT = Path(__file__).parents[2]
PATIENCE = 60.0


async def eventually(condition, what="it", timeout=PATIENCE):
    """Waits in real time for `condition()` to be true, and returns it."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout:.0f} s for {what}")
        await asyncio.sleep(0.02)
    return result


class BridgeProcess:
    """`prelude` is Python that runs in the process first: the way to plant a bug in it."""

    def __init__(self, config, *, env=None, prelude=""):
        self.log = []
        self.notices = []
        address = f"hart-bridge-test-{uuid.uuid4().hex}"
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.bind("\0" + address)
        code = f"import sys\n{prelude}\nfrom bridge.cli import main\nsys.exit(main())"
        self.process = subprocess.Popen(
            [sys.executable, "-c", code, "run", str(config)],
            cwd=ROOT,
            env={**os.environ, "NOTIFY_SOCKET": "@" + address, "WATCHDOG_USEC": "1000000", **(env or {})},
            stdin=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
        )
        self.pid = self.process.pid
        self._readers = [threading.Thread(target=read, daemon=True) for read in (self._read_log, self._read_notices)]
        for reader in self._readers:
            reader.start()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.kill()

    @property
    def is_running(self):
        return self.process.poll() is None

    def logged(self, text, since=0):
        return [line for line in self.log[since:] if text in line]

    async def ready(self):
        await eventually(lambda: "READY=1" in self.notices or not self.is_running, "READY=1", 2 * PATIENCE)
        assert self.is_running, f"it ended with {await self.exit_status()}: " + "\n".join(self.log)
        return self

    async def says(self, text, since=0):
        """Waits for a log line with `text`."""
        try:
            return (await eventually(lambda: self.logged(text, since)))[0]
        except TimeoutError:
            raise AssertionError(f"{text!r} is not in the log:\n" + "\n".join(self.log)) from None

    async def reload(self):
        """Sends SIGHUP, and returns the lines logged up to the verdict."""
        since = len(self.log)
        self.process.send_signal(signal.SIGHUP)
        await self.says("reloaded", since)
        return "\n".join(self.log[since:])

    async def stop(self):
        self.process.terminate()
        return await self.exit_status()

    async def exit_status(self):
        await eventually(lambda: not self.is_running and not self._readers[0].is_alive(), "the process to end")
        return self.process.returncode

    def kill(self):
        self.process.kill()
        self.process.wait()
        if self._socket.fileno() >= 0:
            self._socket.shutdown(socket.SHUT_RD)
            for reader in self._readers:
                reader.join()
            self._socket.close()

    def _read_log(self):
        with self.process.stderr as stream:
            for line in stream:
                self.log.append(line.decode(errors="replace").rstrip("\n"))

    def _read_notices(self):
        while datagram := self._socket.recv(4096):
            self.notices += datagram.decode().splitlines()
