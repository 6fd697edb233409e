"""What a device knows about unit codes: their classification, and how to convert between them."""

_GALLON, _IMPERIAL_GALLON, _BARREL, _POUND = 3.785411784, 4.54609, 158.987294928, 0.45359237
_MINUTE, _HOUR, _DAY = 60, 3600, 86_400

PASCALS = {6: 6894.757, 7: 1e5, 8: 100.0, 11: 1.0, 12: 1e3, 237: 1e6}
METRES = {44: 0.3048, 45: 1.0, 47: 0.0254, 48: 0.01, 49: 0.001}
LITRES = {40: _GALLON, 41: 1.0, 42: _IMPERIAL_GALLON, 43: 1e3, 46: _BARREL}
KILOGRAMS = {60: 1e-3, 61: 1.0, 62: 1e3, 63: _POUND}
LITRES_PER_SECOND = {
    24: 1.0, 17: 1 / _MINUTE, 138: 1 / _HOUR, 28: 1e3, 131: 1e3 / _MINUTE, 19: 1e3 / _HOUR, 29: 1e3 / _DAY,
    22: _GALLON, 16: _GALLON / _MINUTE, 136: _GALLON / _HOUR, 23: 1e6 * _GALLON / _DAY,
    137: _IMPERIAL_GALLON, 18: _IMPERIAL_GALLON / _MINUTE, 30: _IMPERIAL_GALLON / _HOUR, 31: _IMPERIAL_GALLON / _DAY,
    132: _BARREL, 133: _BARREL / _MINUTE, 134: _BARREL / _HOUR, 135: _BARREL / _DAY,
}  # fmt: skip
KILOGRAMS_PER_SECOND = {
    70: 1e-3, 71: 1e-3 / _MINUTE, 72: 1e-3 / _HOUR, 73: 1.0, 74: 1 / _MINUTE, 75: 1 / _HOUR, 76: 1 / _DAY,
    77: 1e3 / _MINUTE, 78: 1e3 / _HOUR, 79: 1e3 / _DAY,
    80: _POUND, 81: _POUND / _MINUTE, 82: _POUND / _HOUR, 83: _POUND / _DAY,
}  # fmt: skip

_KELVIN = {32: (1.0, 273.15), 33: (5 / 9, 459.67), 35: (1.0, 0.0)}
_CLASSIFICATIONS = {32: 64, 33: 64, 35: 64, 51: 70, 38: 80, 58: 83} | dict.fromkeys(PASCALS, 65)


def classification(unit: int) -> int:
    """The classifications that the Biffi manuals list; 0 is "not classified"."""
    return _CLASSIFICATIONS.get(unit, 0)


def convert(value: float, old: int, new: int) -> float | None:
    """`value` in the unit `new`; None if that measures something else."""
    if old == new:
        return value
    if old in _KELVIN and new in _KELVIN:
        return (value + _KELVIN[old][1]) * _KELVIN[old][0] / _KELVIN[new][0] - _KELVIN[new][1]
    for table in (PASCALS, METRES, LITRES, KILOGRAMS, LITRES_PER_SECOND, KILOGRAMS_PER_SECOND):
        if old in table and new in table:
            return value * table[old] / table[new]
    return None
