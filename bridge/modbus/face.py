"""The Modbus TCP server. pymodbus reads and writes the messages; its own server has no limits and no allow list."""

import asyncio
import logging
import math
from collections.abc import Mapping
from weakref import WeakKeyDictionary

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU
from pymodbus.pdu.register_message import ReadHoldingRegistersResponse, ReadInputRegistersResponse

from bridge.core.gateway import Gateway
from bridge.core.listening import Client, Door
from bridge.core.points.quality import Status
from bridge.core.polling.device import Device
from bridge.core.writing.outcome import Caller
from bridge.modbus import registers
from bridge.modbus.settings import ModbusSettings
from bridge.profiles.model import Role

log = logging.getLogger(__name__)

_HEADER, _LONGEST_PDU, _MOST_REGISTERS = 7, 253, 125
_READS = {3: ReadHoldingRegistersResponse, 4: ReadInputRegistersResponse}
_WRITES = (5, 6, 15, 16, 21, 22, 23)
_REST_OF_A_REQUEST = 5.0
_UNITS_LIFE = 0.25


class ModbusFace:
    def __init__(self, settings: ModbusSettings, gateway: Gateway) -> None:
        self._settings, self._gateway = settings, gateway
        self._door = Door("modbus", settings, self._converse)
        self._framer = FramerSocket(DecodePDU(is_server=True))
        self._maps: WeakKeyDictionary[Device, list[registers.Register]] = WeakKeyDictionary()
        self._units: dict[int | None, Device] = {}
        self._units_at = -math.inf
        self._requests = self._exceptions = 0

    @property
    def port(self) -> int:
        return self._door.port

    async def start(self) -> None:
        await self._door.open()
        log.info("Modbus TCP: listening on %s", self._door.where)

    def adopt(self, settings: ModbusSettings) -> bool:
        self._settings = settings
        return self._door.adopt(settings)

    async def run(self) -> None:
        await asyncio.Event().wait()

    async def stop(self) -> None:
        await self._door.close()

    def metrics(self) -> Mapping[str, float]:
        counts = {"requests_total": self._requests, "exceptions_total": self._exceptions}
        return {"connections": len(self._door.clients), **counts, "refused_clients_total": self._door.refused}

    def answer(self, host: str, unit: int, pdu: bytes) -> ModbusPDU:
        self._requests += 1
        function, device = pdu[0], self._device(unit)
        if function not in _READS:
            if function in _WRITES and device:
                caller = Caller("modbus", host, Role.VIEWER)
                self._gateway.refuse(device.name, "registers", caller, Status.BadNotWritable, "Modbus only reads")
            return self._exception(function, ExcCodes.ILLEGAL_FUNCTION)
        if device is None:
            return self._exception(function, ExcCodes.GATEWAY_PATH_UNAVIABLE)
        try:
            request = self._framer.decoder.decode(pdu)
        except ModbusException:
            return self._exception(function, ExcCodes.ILLEGAL_VALUE)
        if not 1 <= request.count <= _MOST_REGISTERS:
            return self._exception(function, ExcCodes.ILLEGAL_VALUE)
        if device not in self._maps:
            self._maps[device] = registers.register_map(device.settings, self._gateway.library)[0]
        low_first = self._settings.word_order == "low_first"
        words = registers.read(device.points, self._maps[device], request.address, request.count, low_first)
        return (
            self._exception(function, ExcCodes.ILLEGAL_ADDRESS) if words is None else _READS[function](registers=words)
        )

    def _exception(self, function: int, code: ExcCodes) -> ModbusPDU:
        self._exceptions += 1
        return ExceptionResponse(function, code)

    def _device(self, unit: int) -> Device | None:
        now = asyncio.get_running_loop().time()
        if now - self._units_at > _UNITS_LIFE:
            devices = (device for loop in self._gateway.loops.values() for device in loop.devices.values())
            self._units, self._units_at = {device.settings.modbus_unit: device for device in devices}, now
        return self._units.get(unit)

    async def _converse(self, client: Client) -> None:
        while True:
            header = await client.reader.readexactly(_HEADER)
            length = int.from_bytes(header[4:6]) - 1
            if any(header[2:4]) or not 1 <= length <= _LONGEST_PDU:
                self._door.turn_away(client.host, "it sent what is not Modbus TCP")
                return
            async with asyncio.timeout(_REST_OF_A_REQUEST):
                _, unit, transaction, pdu = self._framer.decode(header + await client.reader.readexactly(length))
            await client.take_turn()
            response = self.answer(client.host, unit, pdu)
            response.dev_id, response.transaction_id = unit, transaction
            client.writer.write(self._framer.buildFrame(response))
