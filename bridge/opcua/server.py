"""The OPC UA face: puts the server's parts together, and starts and stops them."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Mapping, Sequence

from bridge.core.face import StartError
from bridge.core.gateway import Gateway
from bridge.core.points.table import Listener
from bridge.core.records.audit import AuditRecord
from bridge.core.records.event_log import EventLog
from bridge.core.records.history import Choice, History, Retention
from bridge.core.records.journal.journal import Feed
from bridge.core.users import User
from bridge.opcua.connection import pki
from bridge.opcua.connection.login import Logins
from bridge.opcua.connection.security import Security
from bridge.opcua.encoding import Ids
from bridge.opcua.listener import Connections
from bridge.opcua.model.address_space import AddressSpace
from bridge.opcua.model.alarms import Alarms
from bridge.opcua.model.audit_events import audit_event
from bridge.opcua.model.condition_nodes import ConditionNodes
from bridge.opcua.model.condition_store import ConditionStore
from bridge.opcua.model.events import ModelChanges
from bridge.opcua.model.history_nodes import describe_history
from bridge.opcua.model.journal_events import journal_event
from bridge.opcua.model.server_object import describe_server
from bridge.opcua.model.service_level import ServiceLevel
from bridge.opcua.model.standard import standard_nodes
from bridge.opcua.pace import Pace
from bridge.opcua.services.browse import Browsing
from bridge.opcua.services.commands import Commands
from bridge.opcua.services.data_items import DataMonitor
from bridge.opcua.services.dispatch import Dispatcher
from bridge.opcua.services.event_items import EventHub
from bridge.opcua.services.history.aggregates import AGGREGATES
from bridge.opcua.services.history.events import EventHistory
from bridge.opcua.services.history_read import HistoryReader
from bridge.opcua.services.monitoring import Monitoring
from bridge.opcua.services.server_methods import ServerMethods
from bridge.opcua.services.sessions import Sessions
from bridge.opcua.settings import HistorySettings, OpcUaSettings

log = logging.getLogger(__name__)


_EVENT_SHARE = 1 / 16
"""Of `history.max_megabytes`: the room that alarms get besides, and so do audit events and the journal's."""
_JOURNAL_RATE = 200
"""Entries a second."""


def _history(settings: HistorySettings, gateway: Gateway) -> History | None:
    days, size = settings.max_days, round(settings.max_megabytes * 1e6)
    retention = Retention(settings.points, days * 86_400, size, settings.flush_seconds)
    return History(gateway.table, gateway.store, retention) if settings.enabled else None


def _event_history(settings: HistorySettings, gateway: Gateway, history: History, pace: Pace) -> EventHistory:
    event_log = EventLog(gateway.store, round(settings.max_megabytes * 1e6 * _EVENT_SHARE))
    return EventHistory(event_log, history, settings.flush_seconds, pace)


class _Server:
    """The parts, which can be made once the certificate is there."""

    def __init__(self, security: Security, gateway: Gateway, conditions: ConditionStore | None = None) -> None:
        conditions = conditions or ConditionStore(gateway.store)
        settings, table, pace = security.settings, gateway.table, Pace()
        operations = settings.limits.operations
        self.gateway, self.security = gateway, security
        history = self.history = _history(settings.history, gateway)
        space = AddressSpace(table, (history.choice if history else Choice([])).keeps)
        describe_server(space, settings, security.own.uri)
        events = self.events = _event_history(settings.history, gateway, history, pace) if history else None
        if history:
            describe_history(space, AGGREGATES, settings.history.max_days * 86_400)
        space.prepare()
        self.hub, data = EventHub(pace, events.record if events else None), DataMonitor(space, pace)
        self.conditions, self.alarms = conditions, Alarms(table, self.hub.emit, conditions)
        space.branches.append(ConditionNodes(table, self.alarms))
        level = ServiceLevel(table)
        space.own((0, Ids.Server_ServiceLevel)).content = level.sample
        self.listeners: tuple[Listener, ...] = (space, data, ModelChanges(self.hub.emit), self.alarms, level)
        self.logins = Logins(security)
        self.sessions = Sessions(security, self.logins, pace)
        self.dispatcher = Dispatcher(self.sessions)
        self.connections = Connections(security, self.sessions, self.dispatcher, pace)
        methods = ServerMethods(space, self.alarms, self.hub, security.own.uri, pace)
        self.commands = Commands(gateway, space, methods, operations, pace, self.dispatcher.spawn)
        monitoring = self.monitoring = Monitoring(space, self.sessions, data, self.hub, settings.limits, pace)
        browsing = Browsing(space, operations, pace)
        self.dispatcher.offer(
            {
                "Read": browsing.read,
                "Browse": browsing.browse,
                "BrowseNext": browsing.browse_next,
                "TranslateBrowsePathsToNodeIds": browsing.translate,
                "RegisterNodes": browsing.register,
                "UnregisterNodes": browsing.unregister,
                "Write": self.commands.write,
                "Call": self.commands.call,
                "HistoryRead": HistoryReader(space, history, operations, pace, self.dispatcher.spawn, events).read,
                "CreateSubscription": monitoring.create_subscription,
                "ModifySubscription": monitoring.modify_subscription,
                "SetPublishingMode": monitoring.set_publishing_mode,
                "DeleteSubscriptions": monitoring.delete_subscriptions,
                "TransferSubscriptions": monitoring.transfer,
                "Publish": monitoring.publish,
                "Republish": monitoring.republish,
                "CreateMonitoredItems": monitoring.create_items,
                "ModifyMonitoredItems": monitoring.modify_items,
                "SetMonitoringMode": monitoring.set_monitoring_mode,
                "SetTriggering": monitoring.set_triggering,
                "DeleteMonitoredItems": monitoring.delete_items,
            }
        )
        for listener in self.listeners:
            table.subscribe(listener)
        gateway.audit.listeners.append(self._audited)

    def _audited(self, record: AuditRecord) -> None:
        if self.hub.is_heard:
            self.hub.emit(audit_event(record, self.gateway.table, self.security.own.uri))

    async def pass_on(self, feed: Feed) -> None:
        while True:
            entries = await feed.next()
            for entry in entries:
                self.hub.emit(journal_event(entry, self.gateway.table))
            try:
                if self.events:
                    await self.events.flush()
            finally:
                feed.delivered(entries[-1])  # a stop writes the history too
            await asyncio.sleep(len(entries) / _JOURNAL_RATE)

    async def close(self) -> None:
        for listener in self.listeners:
            self.gateway.table.unsubscribe(listener)
        self.gateway.audit.listeners.remove(self._audited)
        await self.connections.close()
        await self.dispatcher.close()
        self.logins.close()
        self.security.close()
        self.alarms.close()
        last_writes: list[Awaitable[object]] = [self.conditions.save()]
        if self.history and self.events and self.history in self.gateway.table.listeners:
            last_writes += [self.history.stop(), self.events.flush()]
        # A slow disk finishes the batches on the store's own thread.
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(asyncio.shield(asyncio.gather(*last_writes)), 0.8)


class OpcUaFace:
    def __init__(
        self, settings: OpcUaSettings, users: Sequence[User], gateway: Gateway, feed: Feed | None = None
    ) -> None:
        """`feed` has the journal's entries."""
        self._feed = feed
        self._settings = settings
        self._users = users
        self._gateway = gateway
        self._server: _Server | None = None

    @property
    def url(self) -> str:
        """Where clients connect. After `start` it has the port that was taken, if the endpoint asks for any."""
        return self._server.security.url if self._server else self._settings.endpoint

    async def start(self) -> None:
        settings, gateway = self._settings, self._gateway
        folders = pki.Pki(settings.pki_folder(gateway.state_dir))
        conditions = ConditionStore(gateway.store)
        own, _, _ = await asyncio.gather(
            asyncio.to_thread(folders.own, settings, gateway.name), asyncio.to_thread(standard_nodes), conditions.load()
        )
        security = Security(settings, gateway.name, folders, own, gateway.audit)
        server = self._server = _Server(security, gateway, conditions)
        if problems := server.logins.set_users(self._users):
            raise StartError("; ".join(problems))
        await server.connections.listen()
        if server.history:
            await server.history.start()
        how = (
            f"encrypted, certificate {pki.thumbprint(own.certificate)}" if server.security.encrypts else "NOT encrypted"
        )
        log.info("OPC UA: %s %s, %s", "listening on" if settings.listen else "no port is open for", self.url, how)
        self._warn_of_mistakes(own)

    def _warn_of_mistakes(self, own: pki.OwnCertificate) -> None:
        if not self._users and self._settings.anonymous_role is None:
            log.warning("OPC UA: nobody can log in. Add [[users]], or set opcua.anonymous_role.")
        missing = [host for host in pki.configured_hosts(self._settings) if host not in pki.hosts(own.certificate)]
        flaw = pki.flaw(own.certificate) or (missing and f"it does not name {', '.join(missing)}")
        if flaw and self._settings.security == "encrypt":
            log.warning("OPC UA: clients may refuse the certificate: %s. Run `hart-bridge certificates renew`.", flaw)

    async def run(self) -> None:
        server = self._server
        assert server, "start comes first"
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(server.sessions.expire())
            tasks.create_task(server.connections.watch())
            tasks.create_task(server.security.folders.catch_up())
            tasks.create_task(server.conditions.run())
            if self._feed:
                tasks.create_task(server.pass_on(self._feed))
            if server.history and server.events:
                tasks.create_task(server.history.run())
                tasks.create_task(server.events.run())

    async def stop(self) -> None:
        server, self._server = self._server, None
        if server:
            await server.close()

    def set_users(self, users: Sequence[User]) -> None:
        """A session takes its user's new role at once, and ends if the user or the credential it proved is gone."""
        self._users = users
        if self._server:
            for problem in self._server.logins.set_users(users):
                log.error("OPC UA: %s. The user cannot log in with it.", problem)
            self._server.sessions.apply_users()

    def metrics(self) -> Mapping[str, float]:
        server = self._server
        if server is None:
            return {}
        return {
            "connections": len(server.connections.channels),
            "sessions": len(server.sessions.all),
            "subscriptions": sum(1 for _ in server.monitoring.subscriptions()),
            "monitored_items": server.monitoring.count_items(),
            "active_alarms": server.alarms.count_active(),
            "requests_total": server.dispatcher.requests,
            "service_faults_total": server.dispatcher.faults,
            "failed_logins_total": server.logins.failed,
            "history_samples_total": server.history.recorded if server.history else 0,
            "history_dropped_total": server.history.dropped if server.history else 0,
            "history_events_total": server.events.recorded if server.events else 0,
            "history_events_dropped_total": server.events.dropped if server.events else 0,
        }
