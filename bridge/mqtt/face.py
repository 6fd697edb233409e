"""The MQTT face: plain topics, Sparkplug B or both, each on a connection of its own."""

import asyncio
import contextlib
from collections.abc import Mapping

from bridge.core.face import StartError, extra_stop_seconds
from bridge.core.gateway import Gateway
from bridge.core.records.journal.journal import Feed
from bridge.mqtt.broker.pings import Pings
from bridge.mqtt.dialer import Dialer
from bridge.mqtt.plain import PlainStream
from bridge.mqtt.reporting import Reporter
from bridge.mqtt.settings import MqttSettings
from bridge.mqtt.stream import Stream

LOAD_SECONDS = 5.0
# Together within the 1.5 s that a face has to stop.
COMMAND_SECONDS, GOODBYE_SECONDS, STOP_SECONDS = 0.1, 1.15, 1.45


class MqttFace:
    def __init__(self, settings: MqttSettings, gateway: Gateway, feed: Feed | None = None) -> None:
        """`feed` has the journal's entries."""
        self._feed = feed
        self._settings = settings
        self._gateway = gateway
        self._plain: PlainStream | None = None
        self._dialers: list[Dialer] = []
        self._reporters: list[Reporter] = []

    async def start(self) -> None:
        settings, gateway = self._settings, self._gateway
        try:
            await asyncio.to_thread(settings.tls_context)
            for login in filter(None, (settings, settings.proxy)):
                login.read_password()
        except ValueError as error:
            raise StartError(f"[mqtt] {error}") from None
        neighbours: list[Pings] = []
        if settings.plain:
            self._plain = PlainStream(settings, gateway, self._feed)
            client_id = settings.client_id or f"{settings.prefix.replace('/', '.')}.{gateway.name}"
            self._dialers.append(Dialer(settings, self._plain, client_id, neighbours))
        if sparkplug := settings.sparkplug:
            # Imported here, so that a gateway without Sparkplug does not pay for protobuf.
            from bridge.mqtt.sparkplug.node import EdgeNode

            client_id = settings.client_id or f"spb.{sparkplug.group}.{gateway.name}"
            suffix = "-sparkplug" if settings.client_id and settings.plain else ""
            self._dialers.append(
                Dialer(settings, EdgeNode(settings, sparkplug, gateway), client_id + suffix, neighbours)
            )
        for dialer in self._dialers:
            reporter = Reporter(settings.report, dialer.stream)
            self._reporters.append(reporter)
            gateway.table.subscribe(reporter)
            for device in gateway.table.devices.values():
                reporter.layout_changed(device, None)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for dialer in self._dialers:
                # A disk that hangs must not keep live data from the broker.
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(dialer.stream.load(), LOAD_SECONDS)
                tasks.create_task(dialer.run())
                tasks.create_task(dialer.stream.buffer.run())
                tasks.create_task(dialer.stream.remember())

    async def stop(self) -> None:
        for reporter in self._reporters:
            self._gateway.table.unsubscribe(reporter)
            reporter.close()
        extra = extra_stop_seconds(self._gateway.table.point_count())
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(STOP_SECONDS + extra):
                await asyncio.gather(*(_stop(dialer, extra) for dialer in self._dialers))

    def metrics(self) -> Mapping[str, float]:
        """Sparkplug's have the same names as those of the plain topics, after `sparkplug_`."""
        figures: dict[str, float] = {"name_clashes_total": self._plain.name_clashes} if self._plain else {}
        for dialer in self._dialers:
            stream = dialer.stream
            own = {
                "connected": int(dialer.connection is not None),
                "connects_total": dialer.connects,
                "messages_total": dialer.traffic.messages,
                "sent_bytes_total": dialer.traffic.bytes,
                "rejected_messages_total": dialer.traffic.rejected,
                "commands_total": stream.desk.received,
                "dropped_commands_total": stream.desk.refused,
                "buffered_changes": stream.buffer.waiting,
                "buffered_bytes": stream.buffer.stored_bytes,
                "replayed_changes_total": stream.buffer.replayed,
                "dropped_changes_total": stream.buffer.dropped,
            }
            start = "" if stream is self._plain else "sparkplug_"
            figures |= {start + name: value for name, value in own.items()}
        return figures


async def _stop(dialer: Dialer, extra: float) -> None:
    stream = dialer.stream
    await stream.desk.finish(COMMAND_SECONDS)
    await dialer.leave(GOODBYE_SECONDS + extra)
    stream.detach()
    await asyncio.shield(_save(stream))


async def _save(stream: Stream) -> None:
    await stream.buffer.save()
    await stream.save()
