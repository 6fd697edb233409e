"""The audit trail's records as events."""

from bridge.core.points.table import PointTable
from bridge.core.records.audit import Access, AccessKind, AuditRecord
from bridge.opcua.encoding import NOTHING, Attribute, Code, Ids, Kind, Sample
from bridge.opcua.model.device_nodes import ACTIONS
from bridge.opcua.model.events import Event
from bridge.opcua.model.nodes import BRIDGE, SESSIONS

_CERTIFICATE_EVENTS = {
    "BadCertificateUntrusted": Ids.AuditCertificateUntrustedEventType,
    "BadCertificateChainIncomplete": Ids.AuditCertificateUntrustedEventType,
    "BadCertificateTimeInvalid": Ids.AuditCertificateExpiredEventType,
    "BadCertificateIssuerTimeInvalid": Ids.AuditCertificateExpiredEventType,
    "BadCertificateRevoked": Ids.AuditCertificateRevokedEventType,
    "BadCertificateIssuerRevoked": Ids.AuditCertificateRevokedEventType,
    "BadCertificateRevocationUnknown": Ids.AuditCertificateRevokedEventType,
    "BadCertificateUseNotAllowed": Ids.AuditCertificateMismatchEventType,
    "BadCertificateIssuerUseNotAllowed": Ids.AuditCertificateMismatchEventType,
    "BadCertificateUriInvalid": Ids.AuditCertificateDataMismatchEventType,
    "BadUserAccessDenied": Ids.AuditCertificateEventType,
}
"""By refusal. For any other the certificate is invalid."""


def audit_fields(service: str, user: str, good: bool, server: str, when: float) -> dict[str, Sample]:
    return {
        "SourceName": Sample(Kind.String, service),
        "ActionTimeStamp": Sample(Kind.DateTime, when),
        "Status": Sample(Kind.Boolean, good),
        "ServerId": Sample(Kind.String, server),
        "ClientAuditEntryId": Sample(Kind.String, ""),
        "ClientUserId": Sample(Kind.String, user),
    }


def as_sample(value: object) -> Sample:
    if isinstance(value, bool):
        return Sample(Kind.Boolean, value)
    if isinstance(value, int) and abs(value) < 1 << 63:
        return Sample(Kind.Int64, value)
    if isinstance(value, float):
        return Sample(Kind.Double, value)
    return NOTHING if value is None else Sample(Kind.String, str(value)[:1000])


def audit_event(record: AuditRecord, table: PointTable, server: str) -> Event:
    """For a login, a certificate, or a write or an action from whichever face."""
    return _access_event(record, record.access, server) if record.access else _command_event(record, table, server)


def _outcome(record: AuditRecord, status: str) -> str:
    reason = f": {record.message}" if record.message else ""
    return status + reason + (f" ({record.repeats} more times)" if record.repeats else "")


def _access_event(record: AuditRecord, access: Access, server: str) -> Event:
    is_login, good = access.kind is AccessKind.LOGIN, not access.refusal
    source = "Session/ActivateSession" if is_login else "Security/Certificate"
    fields = audit_fields(source, record.user, good, server, record.time)
    fields["StatusCodeId"] = Sample(Kind.StatusCode, getattr(Code, access.refusal or "Good"))
    if is_login:
        event_type = Ids.AuditActivateSessionEventType
        if access.session:
            fields["SessionId"] = Sample(Kind.NodeId, (SESSIONS, access.session))
            fields["SecureChannelId"] = Sample(Kind.String, str(access.channel))
    else:
        event_type = _CERTIFICATE_EVENTS.get(access.refusal, Ids.AuditCertificateInvalidEventType)
        fields["Certificate"] = Sample(Kind.ByteString, access.certificate)
    what = access.kind + (f" of {record.user}" if record.user else "") + (f" from {access.peer}" if access.peer else "")
    return Event(event_type, "", f"{what}: {_outcome(record, access.refusal or 'Good')}", 100 if good else 500, fields)


def _command_event(record: AuditRecord, table: PointTable, server: str) -> Event:
    assert record.status is not None, "listeners hear only of outcomes"
    is_call = record.path.startswith(f"{ACTIONS}/")
    device, target = table.devices.get(record.device), f"{record.device}/{record.path}"[:300]
    fields = audit_fields(
        "Attribute/Call" if is_call else "Attribute/Write", record.user, record.status.is_good, server, record.time
    )
    if is_call:
        fields["MethodId"] = Sample(Kind.NodeId, (BRIDGE, target))
        fields["StatusCodeId"] = Sample(Kind.StatusCode, record.status)
        asked = f"call of {target}" + (f" with {str(record.new)[:300]}" if record.new else "")
    else:
        fields["AttributeId"] = Sample(Kind.UInt32, Attribute.Value)
        fields["OldValue"], fields["NewValue"] = as_sample(record.old), as_sample(record.new)
        asked = f"write to {target}"
        if device and record.path in device.layout.by_path:
            fields["SourceNode"] = Sample(Kind.NodeId, (BRIDGE, target))
    message = f"{record.user} ({record.face}), {asked}: {_outcome(record, record.status.name)}"
    event_type = Ids.AuditUpdateMethodEventType if is_call else Ids.AuditWriteUpdateEventType
    return Event(event_type, device.name if device else "", message, 100 if record.status.is_good else 300, fields)
