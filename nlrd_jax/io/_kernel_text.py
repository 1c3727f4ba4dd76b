"""Tables of numbers, as spreadsheets and scientific programs write them."""

import codecs
import re

import numpy as np

from nlrd_jax.io.image import Refusal

Row = tuple[int, list[str]]

# UTF-32's little-endian mark starts with UTF-16's, so it goes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_PLAIN = str.maketrans(
    {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\x1a": None, "\ufeff": None, "\u200b": None}
)
_CELL = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|(.*?))\s*""")


def decoded(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data:
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("latin-1")  # only titles differ between code pages


def lines_of(data: bytes) -> list[str]:
    return re.split("\r\n|\r|\n", decoded(data).translate(_PLAIN))


def as_number(cell: str, decimal: str) -> float | None:
    group = "," if decimal == "." else "."
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|\d+)"
    cell = cell.lower()
    if re.fullmatch(r"[+-]?(nan|inf|infinity)", cell):
        return float(cell)
    if not re.fullmatch(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[ed][+-]?\d+)?%?", cell):
        return None
    plain = re.sub(f"[{group} '%]", "", cell).replace(",", ".").replace("d", "e")
    return float(plain) / (100 if cell.endswith("%") else 1)


def cells_of(lines: list[tuple[int, str]], separator: str) -> list[Row]:
    outside_quotes = r'(?=(?:[^"]*"[^"]*")*[^"]*$)'
    rows = []
    for number, line in lines:
        pattern = r"\s+" if separator == " " else re.escape(separator)
        text = line.strip().rstrip(";") if separator in " ," else line
        parts = re.split(pattern + (outside_quotes if '"' in line else ""), text)
        cells = [
            "".join(filter(None, match.groups())).strip()
            for part in parts
            if (match := _CELL.fullmatch(part))
        ]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((number, cells))
    return rows


def _is_count(values: list[float | None]) -> bool:
    return values in ([*range(len(values))], [*range(1, len(values) + 1)])


def _table(rows: list[Row], decimal: str) -> np.ndarray:
    """The block of numbers between the titles and the notes."""
    parsed = [[as_number(cell, decimal) for cell in cells] for _, cells in rows]
    numeric = [sum(x is not None for x in values) for values in parsed]
    widest = max(numeric, default=0)
    # A line of data with a slip in it must be reported, not skipped as a title.
    is_data = [
        n > 0 and (n == sum(map(bool, cells)) or (n >= widest - 1 and 2 * n >= len(cells)))
        for n, (_, cells) in zip(numeric, rows, strict=True)
    ]
    if not any(is_data):
        raise Refusal("holds no table of numbers; save the kernel with one row of it on each line")
    first, last = is_data.index(True), len(is_data) - is_data[::-1].index(True)
    header = rows[first - 1][1] if first else None
    rows, parsed = rows[first:last], parsed[first:last]
    if len(rows) > 2 and not rows[0][1][0] and rows[1][1][0] and _is_count(parsed[0][1:]):
        header, rows, parsed = rows[0][1], rows[1:], parsed[1:]
    # Row numbers stand under an empty heading, as pandas and ImageJ write them.
    numbered = (
        header is not None and len(header) > 1 and not header[0] and _is_count([row[0] for row in parsed])
    )
    skip = 1 if numbered else min(next(i for i, cell in enumerate(cells) if cell) for _, cells in rows)
    for (number, cells), values in zip(rows, parsed, strict=True):
        if None in values[skip:]:
            cell = cells[values.index(None, skip)]
            raise Refusal(
                f"line {number} has {cell[:30]!r} where a number belongs; "
                "correct it, or start the line with #"
            )
        if len(values) != len(parsed[0]):
            raise Refusal(
                f"line {number} has {len(values) - skip} numbers but line {rows[0][0]} has "
                f"{len(parsed[0]) - skip}; "
                "complete the row, or start a title with #"
            )
    return np.array([values[skip:] for values in parsed], np.float64)


def read_table(data: bytes) -> dict[str, np.ndarray]:
    """Every valid reading of a table, by name. More than one means that the text is ambiguous."""
    lines = []
    for number, line in enumerate(lines_of(data), 1):
        # A % straight after a digit is a percentage, and "#N/A" is a spreadsheet's failed cell.
        line = re.sub(r"(#(?!N/A|[A-Z/0]+[!?])|(?<![\d])%|//).*", "", line)
        line = re.sub(r"^\s*\w+\s*=\s*(?=\[)|\]\s*[,;]?\s*$|[\[\]]", "", line)
        if line.strip(" \t;,|\"'"):
            lines.append((number, line))

    def between_numbers(mark: str) -> bool:
        return any(
            re.search(rf"""[\d%]["'\s]*{re.escape(mark)}["'\s]*[-+.,]?\d""", line)
            for _, line in lines
            if _is_numeric(line)
        )

    separator = next((mark for mark in ";|\t" if between_numbers(mark)), None)
    dialects = (
        [(separator, "."), (separator, ",")]
        if separator
        else [(",", "."), (" ", "."), (" ", ","), (",", ",")]
    )
    readings: dict[str, np.ndarray] = {}
    failures = []
    for mark, decimal in dialects:
        try:
            table = _table(cells_of(lines, mark), decimal)
        except Refusal as failure:
            failures.append((_cells_read(lines, mark, decimal), failure))
            continue
        name = "decimal-point" if decimal == "." else "decimal-comma"
        # A dialect that takes rows of numbers for titles is the wrong one.
        numeric_lines = sum(_is_numeric(line) for _, line in lines) - _has_numbered_header(table, lines, mark)
        if len(table) >= numeric_lines and not any(_proportional(table, x) for x in readings.values()):
            readings.setdefault(name, table)
    if not readings:
        mixed = Refusal("mixes separators or decimal marks; save it with one of each")
        raise max(failures, key=lambda failure: failure[0])[1] if failures else mixed
    return readings


def _is_numeric(line: str) -> bool:
    return bool(re.fullmatch(r"""(?:[-+\s.,;|"'%]|\d(?:[eEdD](?=[-+\d]))?)*""", line))


def _has_numbered_header(table: np.ndarray, lines: list[tuple[int, str]], mark: str) -> bool:
    first = next((cells for _, cells in cells_of([x for x in lines if _is_numeric(x[1])], mark)), ["none"])
    return (
        not first[0]
        and len(first) == table.shape[1] + 1
        and _is_count([as_number(c, ".") for c in first[1:]])
    )


def _cells_read(lines: list[tuple[int, str]], mark: str, decimal: str) -> int:
    """How well a dialect fits: the characters that it reads as numbers, less those that it does not."""
    cells = [cell for _, row in cells_of(lines, mark) for cell in row]
    return sum(len(cell) * (1 if as_number(cell, decimal) is not None else -1) for cell in cells)


def _proportional(a: np.ndarray, b: np.ndarray) -> bool:
    with np.errstate(invalid="ignore"):
        return a.shape == b.shape and np.allclose(a * b.sum(), b * a.sum(), rtol=1e-9, atol=0, equal_nan=True)
