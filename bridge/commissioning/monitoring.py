"""`monitor`."""

import argparse
import asyncio
import contextlib
import json
import os
import signal
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing
from datetime import datetime
from pathlib import Path
from typing import TypeVar

from bridge.commissioning import outputs, terminal
from bridge.commissioning.dissect import Item, Roster, set_bits
from bridge.commissioning.target import config_from, is_url, loop_from
from bridge.config import Config
from bridge.control.access import AccessError
from bridge.control.client import Client
from bridge.control.direct import recall
from bridge.control.peers import state_dir_holding
from bridge.control.traffic import Feed, Heard, Known
from bridge.core.documents import values
from bridge.core.records.audit import SECRET
from bridge.core.settings import LoopSettings
from bridge.hart.frame import Frame, Kind
from bridge.hart.pcap import PcapWriter
from bridge.hart.status import describe_response
from bridge.links import open_link
from bridge.links.base import Failure, Request
from bridge.profiles.library import Library
from bridge.toml_input import InputError, nearest, quote

T = TypeVar("T")
Traffic = AsyncGenerator[Heard | Known, None]
_ARROWS = {Kind.REQUEST: ">", Kind.REPLY: "<", Kind.BURST: "B"}


async def monitor(args: argparse.Namespace) -> int:
    if args.pcap:
        outputs.check_free(args.pcap, args.force)
    roster, traffic = await _source(args)
    count = 0
    try:
        async with aclosing(traffic), asyncio.timeout(args.duration) as limit:
            with _ended_by_signals(limit), _Capture(args.pcap) as capture:
                async for event in traffic:
                    if isinstance(event, Known):
                        roster.add(event)
                        continue
                    roster.learn(event.frame)
                    capture.add(event)
                    if event.lost:
                        terminal.note(f"{values.counted(event.lost, 'frame')} lost: the output did not keep up.")
                    terminal.say(_json_line(roster, event) if args.json else _line(roster, event, args.hex))
                    if (count := count + 1) == args.count:
                        break
    except TimeoutError:
        pass  # its time is up, or it has been told to stop
    saved = f", saved in {args.pcap}" if args.pcap and count else ""
    terminal.note(f"Heard {values.counted(count, 'frame')}{saved}.")
    return 0


@contextlib.contextmanager
def _ended_by_signals(limit: asyncio.Timeout) -> Iterator[None]:
    loop, numbers = asyncio.get_running_loop(), (signal.SIGINT, signal.SIGTERM)
    for number in numbers:
        loop.add_signal_handler(number, lambda: None if limit.expired() else limit.reschedule(loop.time()))
    try:
        yield
    finally:
        for number in numbers:
            loop.remove_signal_handler(number)


class _Capture(contextlib.ExitStack):
    """The pcap file. It is made at the first frame, and is whole after each."""

    def __init__(self, file: Path | None) -> None:
        super().__init__()
        self._file = file
        self._writer: PcapWriter | None = None

    def add(self, heard: Heard) -> None:
        if self._file is None:
            return
        try:
            self._writer = self._writer or PcapWriter(self.enter_context(self._file.open("wb", buffering=0)))
            self._writer.write_frame(heard.frame, heard.time)
        except OSError as error:
            raise outputs.unwritable(self._file, error) from None


async def _source(args: argparse.Namespace) -> tuple[Roster, Traffic]:
    if is_url(args.source):
        if args.loop:
            raise InputError(["A URL is one loop. Name a loop only after a configuration."])
        library, loop = Library(args.profile_dir), loop_from(args, args.source)
        state_dir, served_as = state_dir_holding(loop.url), await asyncio.to_thread(os.path.realpath, loop.url)
    else:
        config = config_from(args)
        library, loop = config.library, _loop_named(config, args.loop)
        state_dir, served_as = config.gateway.state_dir, loop.name
    if unknown := next((name for name in args.profile if name not in library.profiles), None):
        raise InputError([f"there is no profile {quote(unknown)}{nearest(unknown, library.profiles)}"])
    assumed = [*args.profile, *(device.profile for device in loop.devices if device.profile)]
    roster = Roster(library, loop.devices, [library.profiles[name] for name in assumed])
    if state_dir and await (client := Client(state_dir)).is_served():
        terminal.note(f"Showing the service's traffic on {loop.url}. Ctrl-C ends it.")
        return roster, client.traffic(served_as)
    if state_dir:
        memory = await recall(state_dir)
        for device in loop.devices:
            if (kept := memory.of(device.name)).long_address and kept.shape:
                roster.add(Known(bytes.fromhex(kept.long_address), device.name, kept.shape))
    return roster, _listen(loop, Feed(library, roster.layout_at))


def _loop_named(config: Config, name: str | None) -> LoopSettings:
    loops = [loop for loop in config.loops if name is None or loop.name.casefold() == name.casefold()]
    if len(loops) != 1:
        names = ", ".join(loop.name for loop in config.loops[:20])
        raise InputError([f"{config.file}: name one of its loops after the file: {names}"])
    return loops[0]


class _Ears:
    """A link's client that has nothing to send."""

    def __init__(self) -> None:
        self.opened: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()
        """Why not, if the first attempt has failed."""

    def next_request(self) -> Request | None:
        return None

    def answered(self, reply: Frame) -> None: ...

    def failed(self, failure: Failure) -> None: ...

    def overheard(self, frame: Frame) -> None: ...

    def link_changed(self, up: bool, reason: str) -> None:
        if self.opened.done():
            terminal.note(reason)
        else:
            self.opened.set_result(None if up else reason)


async def _listen(loop: LoopSettings, feed: Feed) -> Traffic:
    link, ears = open_link(loop.name, loop.model_copy(update={"listen_only": True})), _Ears()
    link.trace = feed.trace
    running = asyncio.create_task(link.run(ears))

    async def unless_dead(step: asyncio.Future[T]) -> T:
        try:
            await asyncio.wait((step, running), return_when=asyncio.FIRST_COMPLETED)
            if running.done():
                running.result()
            return step.result()
        finally:
            step.cancel()

    try:
        if fault := await unless_dead(ears.opened):
            raise AccessError(fault)
        only = " A HART-IP server shows only what it publishes." if loop.is_hart_ip else ""
        terminal.note(f"Listening on {loop.url}.{only} Ctrl-C ends it.")
        while True:
            yield await unless_dead(asyncio.create_task(feed.next()))
    finally:
        running.cancel()
        await asyncio.wait([running])
        if link.stats.garbled or (link.stats.bytes_heard and not link.stats.frames_heard):
            garbled = values.counted(link.stats.garbled, "garbled frame")
            terminal.note(
                f"Not shown: {garbled} in {link.stats.bytes_heard} bytes. Check baud, and the loop for noise."
            )


def _line(roster: Roster, heard: Heard, with_hex: bool) -> str:
    frame = heard.frame
    layout, items = roster.layout_at(frame.address), roster.items(frame)
    said = [_spell(item, set_bits(layout, item), heard.masked) for item in items]
    if frame.kind is not Kind.REQUEST and frame.response_code:
        said.insert(0, describe_response(frame.response_code))
    if frame.data and (with_hex or not items):
        said.append(f"data {frame.data.hex(' ').upper()}" + " (masked)" * heard.masked)
    if frame.kind is not Kind.REQUEST and frame.device_status:
        said.append(f"status 0x{frame.device_status:02X}")
    moment = datetime.fromtimestamp(heard.time).strftime("%H:%M:%S.%f")[:-3]
    who = f"{frame.master:9} {_ARROWS[frame.kind]} {roster.name_at(frame.address):10}"
    return f"{moment} {who} {frame.command:>3}  {', '.join(said)}".rstrip()


def _spell(item: Item, bits: list[str], masked: bool) -> str:
    if item.asked:
        return f"{item.path}?"
    if _is_hidden(item, masked):
        return f"{item.path} = {SECRET}"
    if item.point is None:
        return f"{item.path} = {'(no value)' if item.value is None else item.value} {item.unit or ''}".rstrip()
    named = f" ({' '.join(bits)})" if bits else ""
    return f"{item.path} = {values.show(item.point, item.value, item.unit)}{named}"


def _is_hidden(item: Item, masked: bool) -> bool:
    return item.point.secret if item.point else masked


def _json_line(roster: Roster, heard: Heard) -> str:
    frame = heard.frame
    line = {"time": values.iso_time(heard.time), "kind": frame.kind.name.lower(), "master": frame.master.value}
    where = {"address": frame.address.hex().upper(), "device": roster.name_at(frame.address), "command": frame.command}
    status = {"response_code": frame.response_code, "device_status": frame.device_status}
    points = [
        {"path": item.path}
        | ({} if item.asked or _is_hidden(item, heard.masked) else {"value": item.value, "unit": item.unit})
        for item in roster.items(frame)
    ]
    content = {"data": frame.data.hex().upper(), "masked": heard.masked, "points": points}
    return json.dumps(line | where | ({} if frame.kind is Kind.REQUEST else status) | content)
