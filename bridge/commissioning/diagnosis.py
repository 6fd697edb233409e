"""What to check, from what a survey has heard."""

from dataclasses import dataclass

from bridge.commissioning.survey import Survey
from bridge.core.documents.values import counted
from bridge.hart.frame import Master

_STRAY_BYTES = 3
"""For each request: what a modem may add as its carrier comes and goes."""
_POWER = (
    "Check that the loop has power, that it has a resistance of about 250 ohms, and that the modem's leads are across "
    "that resistor or the device, not across the power supply."
)


@dataclass(frozen=True, slots=True)
class Finding:
    kind: str
    """A word for programs."""
    advice: str


def diagnose(survey: Survey, all_addresses: bool) -> list[Finding]:
    stats, settings = survey.stats, survey.settings
    if stats.conflicts:
        other = Master.SECONDARY if settings.master is Master.PRIMARY else Master.PRIMARY
        advice = (
            f"Another {settings.master} master is on this loop, so the scan has stopped. Scan again with --master "
            f"{other}. If both places are taken, `hart-bridge monitor` shows who is there without sending."
        )
        return [Finding("conflict", advice)]
    if survey.fault:
        return [Finding("garbage" if stats.bytes_heard and not stats.frames_heard else "link", survey.fault)]
    findings = [] if survey.found or survey.unlisted else [_why_nothing(survey, all_addresses)]
    if survey.unlisted:
        advice = f"The gateway has not named {survey.unlisted} of the devices that it counts (Command 84). Scan again."
        findings.append(Finding("unlisted", f"{advice} If that stays so, add them by their long_address."))
    if survey.found and stats.too_slow:
        findings.append(Finding("too_slow", _sentence(stats.too_slow)))
    elif survey.found and not survey.complete:
        findings.append(Finding("no_turn", _NO_TURN))
    if survey.found and (late := _late(survey)):
        findings.append(late)
    if silent := [device.long_tag or device.long_address for device in survey.found if not device.profile]:
        findings.append(Finding("no_answer", _why_silent(silent, settings.is_hart_ip)))
    if survey.garbled_at and not stats.too_slow and (survey.found or len(survey.garbled_at) <= 3):
        where = ", ".join(map(str, survey.garbled_at))
        advice = f"What answers at address {where} is garbled. Two devices may share it: connect one at a time."
        findings.append(Finding("shared_address", advice))
    if stats.other_master and survey.found and not stats.too_slow:
        findings.append(
            Finding("other_master", "Another master is at work on this loop. The bridge takes turns with it.")
        )
    return findings


_NO_TURN = (
    "The line is never free for long enough to send. Check it for noise, lower the adapter's latency timer, or see "
    "with `hart-bridge monitor` who is talking."
)


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


def _why_silent(names: list[str], is_listed: bool) -> str:
    who = f"{counted(names, 'device')} ({', '.join(names[:8])}{', …' * (len(names) > 8)})"
    if is_listed:
        return f"No answer from {who} that the gateway lists, directly or by Command 77. See the gateway's own page."
    return f"One answer from {who}, and none after that. Check the loop for noise and loose leads."


def _late(survey: Survey) -> Finding | None:
    addresses = [one for one in survey.missed_at if one in survey.answered_at and one not in survey.garbled_at]
    if not addresses or survey.settings.is_hart_ip:
        return None
    more = max(1000, 2 * round(survey.stats.latency_ms))
    where = ", ".join(map(str, addresses))
    return Finding(
        "late", f"Address {where} has replied, but too late or without an identity. Try --latency-ms {more}."
    )


def _why_nothing(survey: Survey, all_addresses: bool) -> Finding:
    stats, settings = survey.stats, survey.settings
    wider = "" if all_addresses else " Only some addresses were tried: leave out --addresses."
    if settings.is_hart_ip:
        advice = "The HART-IP server has opened a session, but lists no device. Check the devices in its own set-up."
        return Finding("no_devices", advice)
    if stats.too_slow:
        return Finding("too_slow", _sentence(stats.too_slow))
    if stats.port_doubt and not stats.frames_heard:
        return Finding("port_settings", f"{stats.port_doubt}. If the port is set so, look at the loop. {_POWER}{wider}")
    if late := _late(survey):
        return late
    if not survey.complete and not stats.frames_sent and not stats.garbled:
        return Finding("no_turn", _NO_TURN)
    if survey.overheard:
        heard = ", ".join(sorted(address.hex().upper() for address in survey.overheard)[:8])
        advice = (
            f"Heard {counted(survey.overheard, 'device')} ({heard}) talk, but not to us, so the modem receives and "
            f"may not send. An RS-232 modem needs --rts key.{wider}"
        )
        return Finding("other_master" if stats.other_master else "unanswered", advice)
    if stats.other_master:
        return Finding("other_master", f"Another master is asking, and no device answers it either. {_POWER}{wider}")
    if stats.garbled or (not stats.echoes and stats.bytes_heard > _STRAY_BYTES * stats.frames_sent):
        advice = (
            f"Heard {counted(stats.bytes_heard, 'byte')}, and no sound reply among them. Check that the port is a "
            f"HART modem, that the line runs at {settings.baud} baud (a serial server needs 8 data bits, odd parity, "
            "1 stop bit), and the loop for noise."
        )
        if not settings.learns_latency:
            advice += " Bytes that come in bunches look the same if --latency-ms is too short: leave it out."
        return Finding("garbage", advice)
    if not survey.complete:
        return Finding("no_turn", _NO_TURN)
    if stats.frames_heard:
        return Finding("unanswered", f"Heard replies, but none to the scan. An RS-232 modem needs --rts key.{wider}")
    if stats.echoes:
        return Finding(
            "echo", f"Heard only our own requests, so the modem works and no device answers. {_POWER}{wider}"
        )
    advice = f"Heard nothing at all. {_POWER} Check that this port is the modem; an RS-232 modem needs --rts key."
    return Finding("silence", advice + wider)
