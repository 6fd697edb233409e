"""Text from a device or a client stays text."""


def printable(text: str) -> str:
    """`text` with whatever could start a line or steer a terminal spelt out."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)
