"""The wire's timers, counted in characters so that they scale with the baud rate."""

STO = 28
"""A device starts its reply within this."""
HOLD = 2
"""A master that has the token starts sending within this."""
RT2 = 8
"""What a master leaves to the other one before it takes the token again."""
RT1_PRIMARY = 33
RT1_SECONDARY = 41
"""The silence after which a master takes the token, or gives up on a reply."""

_BITS_PER_CHARACTER = 11  # start, 8 data, parity, stop
_LONG_FRAME = 9  # delimiter, 5 of address, command, count, checksum


def character_time(baud: float) -> float:
    return _BITS_PER_CHARACTER / baud


def transaction_characters(request_data: int, reply_data: int, preambles: int = 5, reply_preambles: int = 5) -> int:
    """What one long-address transaction takes of the line, RT2 included and the device's turnaround not."""
    return preambles + _LONG_FRAME + request_data + reply_preambles + _LONG_FRAME + 2 + reply_data + RT2
