"""Each attempt's way into the audit trail and the log, and the outcome that its caller gets."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import Any

from bridge.core.points.quality import Status
from bridge.core.polling.device import Device
from bridge.core.records.audit import Audit, AuditRecord
from bridge.core.records.repeats import Repeats
from bridge.core.writing.outcome import Caller, Outcome, Refusal
from bridge.profiles.model import Role
from bridge.toml_input import quote

log = logging.getLogger(__name__)

ACTIONS = "actions/"
OWN = Caller("bridge", "configuration", Role.SERVICE)
_AUDIT_WAIT = 5.0
_TRIP_AUDIT_WAIT = 0.25


def new_record(caller: Caller, device: str, path: str) -> AuditRecord:
    return AuditRecord(
        time.time(), caller.face, caller.user[:128], caller.role, device[:128], path[:256], None, None, None
    )


class Attempts:
    def __init__(self, audit: Audit) -> None:
        self._audit = audit
        self._repeats = Repeats(audit)

    def note(self, record: AuditRecord) -> None:
        """An outcome that needed no command."""
        self._repeats.record(record)

    def close(self) -> None:
        self._repeats.close()

    def starter(self, device: Device, record: AuditRecord, is_trip: bool) -> Callable[[], Awaitable[None]]:
        """What a command awaits before each write: that the trail says it is about to go out."""
        durable: asyncio.Future[bool] | None = None

        async def wait() -> None:
            nonlocal durable
            if durable is None:
                self._repeats.end_runs(record.device, record.path)
                durable = self._audit.record(replace(record, time=time.time()))
                with device.holds.urgent() if is_trip else contextlib.nullcontext():
                    await asyncio.wait([durable], timeout=_TRIP_AUDIT_WAIT if is_trip else _AUDIT_WAIT)
                device.loop.wake()
            if not is_trip and not (durable.done() and durable.result()):
                why = self._audit.fault or "the disk does not answer"
                raise Refusal(
                    Status.BadResourceUnavailable, f"the audit trail cannot be written ({why}). Check the disk."
                )

        return wait

    def finish(
        self,
        record: AuditRecord,
        refusal: Refusal | None,
        value: Any = None,
        *,
        wrote: bool = False,
        warning: str = "",
        is_cause: bool = False,
    ) -> Outcome:
        """A record with an id ends one that says `Started`. Of attempts that share a command, its cause is logged."""
        status, message = Status.Good, ""
        subject = f"{_tame(record.device)}: {_tame(record.path.removeprefix(ACTIONS))}"
        if refusal:
            status = refusal.status
            verb = "" if status is Status.Uncertain else " failed" if wrote else " refused"
            message = f"{subject}{verb}: {refusal.message}"
        elif warning:
            message = f"{subject} is set, but {warning}"
        ended = replace(record, time=time.time(), status=status, message=message)
        if record.id:
            self._audit.record(ended, precious=wrote)
        else:
            self._repeats.record(ended)
        # Nobody else would hear that one of the bridge's own writes was refused.
        unheard = refusal and record.face == OWN.face and status not in (Status.BadShutdown, Status.BadNoCommunication)
        if unheard or (is_cause and (wrote or warning)):
            what = message or f"{record.device}: {record.path} done"
            level = logging.WARNING if message else logging.INFO
            log.log(level, "%s (asked by %s over %s)", what, quote(record.user), record.face)
        return Outcome(status, message, value, refusal.answer if refusal else None)


def _tame(text: str) -> str:
    return text if text.isprintable() else quote(text)
