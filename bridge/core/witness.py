"""A bit word that cannot be read. The bridge remembers what it wrote, and the status bits bear witness.

A wrongly cleared bit ends a shutdown, and a wrongly set one trips a plant, so where memory and witness disagree
nothing is guessed.
"""

from collections.abc import Mapping

from bridge.core.command import Command
from bridge.core.outcome import Refusal
from bridge.core.quality import Status
from bridge.core.schedule import key_of
from bridge.profiles.model import Point


async def remembered_word(command: Command, word: Point, bits: Mapping[Point, bool], whole: bool) -> int:
    """The word that a write of `bits` starts from. Raises Refusal where it is not known well enough."""
    device, key = command.device, key_of(word)
    assert key is not None
    witnesses = {bit: device.layout.all_by_path[bit.witness] for bit in device.layout.all_bits[word] if bit.witness}
    others = {bit: sign for bit, sign in witnesses.items() if whole or bit not in bits}
    protected = all(bit.protected for bit in bits)
    if not protected or any(device.memory.words.get(word.path, 0) & bit.mask for bit in others):
        await command.read(witnesses.values())
    command.note_read(key)
    remembered = device.memory.words.get(word.path, 0)
    lost = [bit for bit, sign in others.items() if remembered & bit.mask and device.points.reading(sign).value is False]
    if protected:
        # ESD always goes out. It must not bring back a bit that the device has lost.
        return remembered & ~sum(bit.mask for bit in lost)
    # Taking back a bit that this command has just set is safe, whatever that bit has set off in the device.
    undoing = command.tidying and all(not on and remembered & bit.mask for bit, on in bits.items())
    for bit, sign in witnesses.items():
        if command.value(sign) and not remembered & bit.mask and not undoing:
            raise Refusal(
                Status.BadInvalidState,
                f"{sign.path} is set, and not by this bridge. {word.path} cannot be read, so a write might clear it. "
                "Until it has ended, only ESD can be commanded.",
            )
    if lost:
        raise Refusal(
            Status.BadInvalidState,
            f"this bridge has set {lost[0].path}, but {lost[0].witness} is clear. {word.path} cannot be read, so a "
            "write might set it anew. Set or clear that bit first.",
        )
    return remembered
