"""Keeping names as text, wherever they are shown."""


def printable(text: object) -> str:
    """Spell out control characters and undecodable bytes, which a terminal would obey or choke on."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def cell(text: str) -> str:
    """A CSV cell that a spreadsheet will not take for a formula."""
    text = printable(text)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
