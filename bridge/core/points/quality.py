"""OPC UA status codes: the quality of a reading and the outcome of a command, on every face."""

from enum import IntEnum

from bridge.hart import status


class Status(IntEnum):
    """Named and numbered as in OPC UA."""

    Good = 0x00000000
    GoodLocalOverride = 0x00960000
    Uncertain = 0x40000000
    UncertainLastUsableValue = 0x40900000
    UncertainSensorNotAccurate = 0x40930000
    UncertainEngineeringUnitsExceeded = 0x40940000
    BadInternalError = 0x80020000
    BadResourceUnavailable = 0x80040000
    BadDecodingError = 0x80070000
    BadUnknownResponse = 0x80090000
    BadTimeout = 0x800A0000
    BadShutdown = 0x800C0000
    BadTooManyOperations = 0x80100000
    BadUserAccessDenied = 0x801F0000
    BadNoCommunication = 0x80310000
    BadWaitingForInitialData = 0x80320000
    BadNodeIdUnknown = 0x80340000
    BadNotReadable = 0x803A0000
    BadNotWritable = 0x803B0000
    BadOutOfRange = 0x803C0000
    BadNotSupported = 0x803D0000
    BadNotFound = 0x803E0000
    BadTypeMismatch = 0x80740000
    BadMethodInvalid = 0x80750000
    BadArgumentsMissing = 0x80760000
    BadRequestTimeout = 0x80850000
    BadConfigurationError = 0x80890000
    BadDeviceFailure = 0x808B0000
    BadSensorFailure = 0x808C0000
    BadOutOfService = 0x808D0000
    BadInvalidArgument = 0x80AB0000
    BadInvalidState = 0x80AF0000
    BadOperationAbandoned = 0x80B30000
    BadRequestTooLarge = 0x80B80000
    BadResponseTooLarge = 0x80B90000
    BadRequestNotAllowed = 0x80E40000

    @property
    def is_good(self) -> bool:
        return self < Status.Uncertain

    @property
    def is_bad(self) -> bool:
        return bool(self & 0x80000000)

    @property
    def is_current(self) -> bool:
        """Whether the value is the device's present one, however accurate."""
        return not self.is_bad and self is not Status.UncertainLastUsableValue


_PROCESS_STATUS = {
    status.VARIABLE_GOOD: Status.Good,
    status.VARIABLE_MANUAL: Status.GoodLocalOverride,
    status.VARIABLE_POOR: Status.UncertainSensorNotAccurate,
    status.VARIABLE_BAD: Status.BadSensorFailure,
}


def variable_quality(variable_status: int) -> Status:
    """The quality that a device variable's own status byte stands for."""
    quality = _PROCESS_STATUS[variable_status & status.PROCESS_STATUS]
    if quality is Status.Good and variable_status & status.LIMIT_STATUS in (status.LOW_LIMITED, status.HIGH_LIMITED):
        return Status.UncertainEngineeringUnitsExceeded
    return quality
