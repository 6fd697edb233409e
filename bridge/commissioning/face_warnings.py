"""What `check` says of faces that are set up so that they cannot serve."""

import ipaddress
import itertools
from collections.abc import Iterator

from bridge.config import Config
from bridge.core.points.table import PointTable
from bridge.modbus.registers import FIXED


def face_warnings(config: Config, table: PointTable) -> Iterator[str]:
    if not (config.opcua or config.mqtt or config.web or config.hart_ip or config.modbus):
        yield f"{config.file}: there is no [opcua], [mqtt] or [web], nor another face, so nobody will see the values."
    yield from (f"{config.file}: {text}" for text in (*_clashes(config), *_closed_doors(config)))
    served = [device for loop in config.loops for device in loop.devices if device.modbus_unit]
    if bool(served) != bool(config.modbus):
        lacking = "there is no [modbus]" if served else 'no device has a "modbus_unit"'
        yield f"{config.file}: {lacking}, so nothing can be read over Modbus."
    for device in served:
        layout = table.devices[device.name].layout
        if hidden := [one.path for one in FIXED if one.path in layout.all_by_path and one.path not in layout.by_path]:
            yield f'{device.name}: "include" or "exclude" leaves out {", ".join(hidden)}, so Modbus reads NaN there.'


def _clashes(config: Config) -> Iterator[str]:
    faces = {"web": config.web, "hart_ip": config.hart_ip, "modbus": config.modbus}
    places = [(name, str(face.address), face.port) for name, face in faces.items() if face]
    places += [("opcua", config.opcua.host, config.opcua.port)] if config.opcua else []
    for (one, host, port), (other, other_host, other_port) in itertools.combinations(places, 2):
        if 0 < port == other_port and (host == other_host or {host, other_host} & {"0.0.0.0", "::"}):
            yield f"[{one}] and [{other}] both want port {port}, so the service will not start. Give each its own."


def _closed_doors(config: Config) -> Iterator[str]:
    for name, face in {"hart_ip": config.hart_ip, "modbus": config.modbus}.items():
        if face and face.allow:
            own, networks = face.address, map(ipaddress.ip_network, face.allow)
            reach = ipaddress.ip_network("127.0.0.0/8" if own.version == 4 else "::1") if own.is_loopback else None
            fitting = [network for network in networks if network.version == own.version or str(own) == "::"]
            if not any(reach is None or network.overlaps(reach) for network in fitting):
                yield f'[{name}] listens on {own}, which no client in "allow" can reach. Change "listen" or "allow".'
