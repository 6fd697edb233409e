"""The recorded HART-IP sessions, as tshark reads them, and a server that plays one back."""

import asyncio
import contextlib
import functools
import os
import shutil
import subprocess
from pathlib import Path

import pytest

PUBLISH = "hart-ip_publish_and_keepAlive.pcapng"
MESSAGE_IDS = "hart-ip_all_messageIDs.pcapng"
COMMANDS = "hart-ip_all_types_and_commands_sent.pcapng"


def capture(name):
    path = Path(os.environ.get("HART_CAPTURES", "captures"), name)
    if not path.is_file():
        pytest.skip(f"set HART_CAPTURES to the folder that has {name}")
    return path


def tshark(path, *fields, only="hart_ip"):
    """A dict of `fields` for each packet. The prefix `hart_ip.` is written as a dot."""
    if shutil.which("tshark") is None:
        pytest.skip("tshark is not installed")
    command = ["tshark", "-n", "-r", str(path), "-Y", only, "-T", "fields", "-o", "ip.check_checksum:TRUE"]
    for field in fields:
        command += ["-e", f"hart_ip{field}" if field.startswith(".") else field]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [dict(zip(fields, line.split("\t"), strict=True)) for line in output.splitlines()]


@functools.cache
def recorded_messages(name):
    return [bytes.fromhex(row["tcp.payload"]) for row in tshark(capture(name), "tcp.payload")]


@contextlib.asynccontextmanager
async def replay_server(period=0.0):
    """Plays the flow device of the publish capture, and yields its URL. It uses none of the bridge's code.

    A request whose frame was recorded gets the recorded response, and any other frame gets response code 64. The
    recorded subscription starts the 18 published messages, `period` seconds apart.
    """
    messages = recorded_messages(PUBLISH)
    responses = {message[4:6]: message for message in messages if message[1] == 1}
    answers = {message[8:]: responses[message[4:6]] for message in messages if message[1:3] == b"\x00\x03"}
    published = [message for message in messages if message[1] == 2]
    subscription = next(frame for frame in answers if frame[6:10] == bytes.fromhex("1f090215") and frame[-2])
    tasks = set()

    def answer(header, body):
        if header[2] == 0:
            return responses[bytes(2)][8:]
        if header[2] != 3:
            return b""
        if body in answers:
            return answers[body][8:]
        reply = bytes((body[0] | 4, *body[1 : 7 if body[0] & 0x80 else 3], 2, 64, 0))
        return reply + bytes((functools.reduce(int.__xor__, reply),))

    async def publish(writer):
        for message in published:
            await asyncio.sleep(period)
            writer.write(message)

    async def serve(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                header = await reader.readexactly(8)
                body = await reader.readexactly(int.from_bytes(header[6:]) - 8)
                reply = answer(header, body)
                writer.write(b"\x01\x01" + header[2:6] + (8 + len(reply)).to_bytes(2) + reply)
                if body == subscription:
                    tasks.add(asyncio.create_task(publish(writer)))

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    try:
        yield f"hart-ip://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    finally:
        server.close()
        for task in tasks:
            task.cancel()
