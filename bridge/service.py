"""The running service: the gateway and its faces, from start through reloads to stop."""

import asyncio
import gc
import logging
import signal
import socket
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from bridge import __version__, systemd
from bridge.config import Config, approved_problems, load_config, secret_problems
from bridge.control.face import ControlFace
from bridge.core.face import Face, StartError, extra_stop_seconds
from bridge.core.gateway import Gateway
from bridge.core.points.table import PointTable
from bridge.core.polling.discovery import found_before
from bridge.core.polling.loop import first_layout
from bridge.core.records.condition import condition_of
from bridge.core.records.known_devices import Memory
from bridge.core.records.state_dir import Hold, locked
from bridge.core.records.store import Store
from bridge.core.tasks import Tasks
from bridge.toml_input import InputError
from bridge.web.site import Site

log = logging.getLogger(__name__)

_FACE_STOP = 1.5
_DISK_CHECK = 2.0


async def offline_table(config: Config) -> PointTable:
    """The configured devices, with the layouts that they had last time. Nothing is opened but the store."""
    store, table = Store(config.gateway.state_dir, read_only=True), PointTable()
    memory = Memory(store, Tasks())
    if store.is_readable():
        await memory.load()
    await store.close()
    for loop in map(config.journal.applied_to, config.loops):
        for device in map(loop.applied_to, (*loop.devices, *found_before(loop, memory))):
            table.add(
                device.name, loop.name, device.writable, first_layout(device, config.library, memory), time.time()
            )
    return table


def _endpoint_problems(old: Config, new: Config) -> Iterator[str]:
    """Tries a new OPC UA port while the old one still has its sessions."""
    if old.opcua and new.opcua and new.opcua.port != old.opcua.port:
        family = socket.AF_INET6 if ":" in new.opcua.host else socket.AF_INET
        try:
            socket.create_server((new.opcua.host, new.opcua.port), family=family).close()
        except OSError as error:
            yield f"{new.file}: opcua.endpoint: {error.strerror}; free that port, or choose another"


def _reload_problems(old: Config, new: Config) -> list[str]:
    return [*secret_problems(new), *approved_problems(new), *_endpoint_problems(old, new)]


def _shorten_pauses() -> None:
    """Keeps the garbage collector and other threads from holding up the event loop."""
    # What exists now stays for good. Left to the collector, it would be searched again and again.
    gc.collect()
    gc.freeze()
    # A full collection takes longer than HOLD in a large plant, and finds little: make it 20 times as rare.
    gc.set_threshold(700, 10, 200)
    # The event loop waits this long for a busy thread after each system call.
    sys.setswitchinterval(0.0005)


class Service:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.gateway = Gateway(config.gateway, config.library, journal=config.journal)
        self.faces: dict[str, Face] = {}
        self.ready = asyncio.Event()
        self._face_tasks: dict[str, Tasks] = {}
        self._site = Site(face_metrics=lambda: {name: face.metrics() for name, face in self.faces.items()})
        self.stopping = asyncio.Event()
        self._reloading = asyncio.Event()

    def stop(self) -> None:
        self.stopping.set()

    def reload(self) -> None:
        self._reloading.set()

    def handle_signals(self) -> None:
        loop = asyncio.get_running_loop()
        for number, handler in ((signal.SIGTERM, self.stop), (signal.SIGINT, self.stop), (signal.SIGHUP, self.reload)):
            loop.add_signal_handler(number, handler)
        loop.set_exception_handler(self._unhandled)

    def _unhandled(self, loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        """A timer that has died would only be logged. An error of a port or a connection stays with that one."""
        error = context.get("exception")
        if "handle" in context and isinstance(error, Exception) and not isinstance(error, OSError):
            self.gateway.tasks.fail(error)
        else:
            loop.default_exception_handler(context)

    async def run(self) -> None:
        """Until `stop`. Raises StartError, or the exception of any task that has died."""
        with locked(self.config.gateway.state_dir) as hold:
            works = (self._serve(), self._watch_disk(hold), self.gateway.tasks.watch(), self.stopping.wait())
            waits = [asyncio.create_task(work) for work in works]
            try:
                done, _ = await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
                for task in done:
                    task.result()
            finally:
                systemd.notify("STOPPING=1")
                for task in waits:
                    task.cancel()
                await asyncio.wait(waits)
                await self.gateway.stop()
                await asyncio.gather(*map(self._stop_face, list(self.faces)))
                await self.gateway.close()
        log.info("stopped")

    async def _serve(self) -> None:
        log.info("hart-bridge %s, gateway %s", __version__, self.config.gateway.name)
        # A face stalls the event loop while it starts, which no line should have to wait for.
        await self.gateway.prepare(self.config.loops)
        for name, make in self._wanted_faces(self.config):
            await self._start_face(name, make())
        _shorten_pauses()
        self.gateway.start_loops()
        self.ready.set()
        systemd.notify("READY=1")
        self.gateway.tasks.spawn(systemd.feed_watchdog(lambda: self.gateway.is_turning))
        while True:
            await self._reloading.wait()
            self._reloading.clear()
            await self._reload()

    async def _watch_disk(self, hold: Hold) -> None:
        """Tells of a state directory that cannot be written before a command meets it, and catches up afterwards."""
        condition, before = condition_of(self.gateway.state_dir), ""
        while True:
            fault = await asyncio.to_thread(condition.check)
            if not fault:
                hold.complete()
            if fault or before:
                self.gateway.audit.try_disk()
            before = fault
            await asyncio.sleep(_DISK_CHECK)

    def _wanted_faces(self, config: Config) -> Iterator[tuple[str, Callable[[], Face]]]:
        """A face's libraries are imported only where it is wanted: asyncua alone takes a second and 50 MB."""
        feed = self.gateway.journal.feed
        yield "control", partial(ControlFace, self.gateway)
        if config.opcua:
            from bridge.opcua.server import OpcUaFace

            yield "opcua", partial(OpcUaFace, config.opcua, config.users, self.gateway, feed("opcua"))
        if config.mqtt:
            from bridge.mqtt.face import MqttFace

            yield "mqtt", partial(MqttFace, config.mqtt, self.gateway, feed("mqtt"))
        if config.hart_ip:
            from bridge.hartip.face import HartIpFace

            yield "hart_ip", partial(HartIpFace, config.hart_ip, self.gateway)
        if config.modbus:
            from bridge.modbus.face import ModbusFace

            yield "modbus", partial(ModbusFace, config.modbus, self.gateway)
        if config.web:
            from bridge.web.face import WebFace

            # A running page learns of the other faces' new settings here, and needs no restart for them.
            mqtt, self._site.opcua = config.mqtt, config.opcua is not None
            has_topics = mqtt and mqtt.plain and mqtt.messages != "device"
            self._site.topic_root = f"{mqtt.prefix}/{config.gateway.name}" if mqtt and has_topics else None
            self._site.own_topics = mqtt.topics if mqtt and has_topics else {}
            yield "web", partial(WebFace, config.web, config.users, self.gateway, self._site)

    async def _start_face(self, name: str, face: Face) -> None:
        async def run() -> None:
            await face.run()
            raise RuntimeError(f"the {name} face has ended")

        self.faces[name], self._face_tasks[name] = face, Tasks(self.gateway.tasks)
        await face.start()
        self._face_tasks[name].spawn(run())

    async def _stop_face(self, name: str) -> None:
        await self._face_tasks[name].finish(0)
        seconds = _FACE_STOP + extra_stop_seconds(self.gateway.table.point_count())
        try:
            await asyncio.wait_for(self.faces[name].stop(), seconds)
        except TimeoutError:
            log.warning("%s did not close within %.1f s", name, seconds)
        del self.faces[name], self._face_tasks[name]

    async def _reload(self) -> None:
        old = self.config
        try:
            new = await asyncio.to_thread(load_config, old.file)
            if problems := await asyncio.to_thread(_reload_problems, old, new):
                raise InputError(problems)
            if new.gateway.model_copy(update={"profile_dir": old.gateway.profile_dir}) != old.gateway:
                raise InputError([f"{old.file}: gateway: only profile_dir can change without a restart"])
        except Exception as error:  # whatever a file brings about, the plant keeps its gateway
            for line in str(error).splitlines():
                log.error("%s", line, exc_info=not isinstance(error, InputError))
            log.error("not reloaded: the running configuration stays")
            return
        if new.library.fingerprint == old.library.fingerprint:
            new = replace(new, library=old.library)
        try:
            await self._change_faces(old, new)
        except StartError as error:
            log.error("%s", error)
            log.error("not reloaded: the running configuration stays")
            await self._change_faces(new, old)
            return
        await self.gateway.configure(new.loops, new.library, new.journal)
        self.config = new
        log.info("reloaded %s", new.file)

    async def _change_faces(self, old: Config, new: Config) -> None:
        for name in [name for name in self.faces if getattr(old, name, None) != getattr(new, name, None)]:
            adopt, settings = getattr(self.faces[name], "adopt", None), getattr(new, name, None)
            if not (adopt and settings and adopt(settings)):
                await self._stop_face(name)
        for name, make in self._wanted_faces(new):
            if name not in self.faces:
                await self._start_face(name, make())
        # Last, because the session of a user who has gone cannot be brought back if a face fails to start.
        for face in self.faces.values():
            if set_users := getattr(face, "set_users", None):
                set_users(new.users)
