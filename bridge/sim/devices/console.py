"""The commands that steer simulated devices from a terminal, and the trace of their frames."""

import difflib
import json
import shlex
from collections.abc import Sequence

from bridge.hart.frame import Frame
from bridge.hart.subdevices import SEND_TO_SUBDEVICE, carried_by
from bridge.profiles.codecs import Value, ValueType
from bridge.sim.devices.device import Device
from bridge.sim.devices.models.valve import Valve
from bridge.sim.devices.wear import PERCENT_A_STROKE

HELP = """\
devices                    list the devices
points ADDRESS [WORD]      list a device's points and values, or those with WORD in their path
get ADDRESS PATH           show a value
set ADDRESS PATH VALUE     change a value, as the process or the local panel would
panel ADDRESS PATH VALUE   the same, and count it as a change of the configuration
stick ADDRESS [off]        let a valve stick more with each stroke, or overhaul it
test ADDRESS               let a valve start a partial stroke by itself
alarm ADDRESS PATH [off]   raise or clear an alarm bit
silence ADDRESS [off]      stop answering, or answer again
restart ADDRESS            cycle the power"""

_WORD_COUNTS = {"points": (0, 1), "get": (1,), "set": (2,), "alarm": (1, 2), "silence": (0, 1), "restart": (0,)}
_WORD_COUNTS |= {"panel": (2,), "stick": (0, 1), "test": (0,)}
_TEXTS = (ValueType.STRING, ValueType.DATE, ValueType.TIME, ValueType.DATETIME)


def obey(devices: Sequence[Device], line: str) -> str:
    """The answer to one line. A mistake is answered too, and changes nothing."""
    try:
        verb, *words = shlex.split(line) or ["help"]
        if verb == "help":
            return HELP
        if verb == "devices":
            return "\n".join(f"{d.address:2} {d.profile.name}{' (silent)' * d.silent}" for d in devices)
        if len(words) - 1 not in _WORD_COUNTS.get(verb, ()):
            raise ValueError(f"the commands are:\n{HELP}")
        device = next((device for device in devices if str(device.address) == words[0]), None)
        if device is None:
            raise ValueError(f"no device has the address {words[0]}")
        return _steer(device, verb, words[1:])
    except (KeyError, ValueError, OverflowError) as error:
        return f"error: {error.args[0]}"


def _steer(device: Device, verb: str, words: list[str]) -> str:
    if verb == "points":
        return "\n".join(_describe(device, path) for path in _paths(device) if "".join(words) in path)
    if verb == "restart":
        device.restart()
        return "restarted"
    if verb == "silence":
        device.silent = _is_on(words)
        return "silent" if device.silent else "answering"
    if verb in ("stick", "test"):
        return _steer_valve(device, verb, words)
    path = words[0]
    if path not in device.template.points:
        nearest = difflib.get_close_matches(path, _paths(device), 1)
        raise ValueError(f"there is no point {path}" + "".join(f" (did you mean {other}?)" for other in nearest))
    if verb == "alarm":
        device.alarm(path, _is_on(words[1:]))
    elif verb in ("set", "panel"):
        change = device.__setitem__ if verb == "set" else device.change_at_panel
        change(path, words[1] if device.point(path).type in _TEXTS else _parse(words[1]))
    return _describe(device, path)


def _steer_valve(device: Device, verb: str, words: list[str]) -> str:
    if not isinstance(device, Valve):
        raise ValueError(f"{device.profile.name} is not on a valve")
    if verb == "test":
        device.test_itself()
        return "started, if the valve is set up for it and at an end of its travel"
    device.sticking = PERCENT_A_STROKE * _is_on(words)
    if not device.sticking:
        device.set_friction(1.0)
    return f"sticks {device.sticking:g} % more with each stroke" if device.sticking else "as good as new"


def _paths(device: Device) -> list[str]:
    """The points that the device holds, as opposed to those that the bridge keeps about it."""
    return [
        path
        for path, point in device.template.points.items()
        if path == point.path and ((word := point.word or point).block in device.records or word.variable is not None)
    ]


def _describe(device: Device, path: str) -> str:
    return f"{path} = {'(secret)' if device.point(path).secret else json.dumps(device[path], ensure_ascii=False)}"


def _is_on(words: list[str]) -> bool:
    if words not in ([], ["on"], ["off"]):
        raise ValueError(f'expected "on" or "off", not "{words[0]}"')
    return words != ["off"]


def _parse(word: str) -> Value:
    """A number, true or false; anything else may be an enum's label."""
    if word in ("true", "false"):
        return word == "true"
    try:
        return int(word, 0)
    except ValueError:
        try:
            return float(word)
        except ValueError:
            return word


def trace_line(devices: Sequence[Device], frame: Frame) -> str:
    """A frame in hex. A password is masked, and so is the checksum, which tells something about it."""
    raw = frame.encode()
    shown = [f"{byte:02X}" for byte in raw]
    inner = carried_by(frame) or frame
    sizes = [size for device in devices for size in _bytes_before_secrets(device, inner)]
    if sizes or inner.command == SEND_TO_SUBDEVICE:  # which carries something that cannot be searched
        # A carried frame may have more bytes after it.
        start = (raw.index(inner.data) if inner.data else len(raw) - 1) + min(sizes, default=0)
        shown[start:] = ["**"] * (len(raw) - start)
    return f"{frame.kind.name.lower():7} {frame.master:9} command {frame.command:<3} {' '.join(shown)}"


def _bytes_before_secrets(device: Device, frame: Frame) -> list[int]:
    """The address is not looked at: a password sent to the wrong device is still a password."""
    sizes = []
    for point in device.template.secrets:
        code = point.block.request if point.block else bytes((point.variable or 0,))
        commands = (point.block and point.block.command, point.write and point.write.command)
        if frame.command in commands and frame.data.startswith(code) and len(frame.data) > len(code):
            sizes.append(len(code))
    return sizes
