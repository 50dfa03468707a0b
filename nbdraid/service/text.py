"""Keep other people's text from acting on a terminal."""


def printable(text: str) -> str:
    """Spell out control characters, line breaks and bytes that are not UTF-8."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
