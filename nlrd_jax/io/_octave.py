"""The variables in Octave's text format, which is what its `save` writes by default."""

import re

import numpy as np

from nlrd_jax.io._kernel_text import decoded
from nlrd_jax.io.image import ReadOptions, Refusal


def is_octave(data: bytes) -> bool:
    return re.search(r"[#%] name: .*[\r\n]+[#%] type: ", decoded(data)) is not None


def _array(header: dict[str, str], words: list[str], options: ReadOptions) -> np.ndarray:
    numbers = np.array([word.replace("NA", "nan") for word in words], float)
    if "ndims" in header:
        shape = numbers[: int(header["ndims"])].astype(int)
        return numbers[len(shape) :].reshape(shape, order="F")
    shape = np.array([int(header["rows"]), int(header["columns"])])
    options.check_size(shape.tolist())
    if "sparse" in header["type"]:
        dense, (rows, columns, values) = np.zeros(shape), numbers.reshape(int(header["nnz"]), 3).T
        dense[rows.astype(int) - 1, columns.astype(int) - 1] = values
        return dense
    if "diagonal" in header["type"]:
        return np.eye(*shape) * np.pad(numbers, (0, shape[1] - len(numbers)))
    return numbers.reshape(shape)


def read_octave(data: bytes, options: ReadOptions) -> dict[str, np.ndarray]:
    """Every real matrix. The elements of a cell are named as in `kernels{2}`."""
    found: dict[str, np.ndarray] = {}
    cell, count = "", 0
    for section in re.split(r"^[#%] name: ", "\n".join(decoded(data).splitlines()), flags=re.M)[1:]:
        name, *lines = (line.strip() for line in section.splitlines())
        header = {match[1]: match[2] for line in lines if (match := re.match(r"[#%] (\w+): (.*)", line))}
        kind = header.get("type", "")
        if name == "<cell-element>":
            name, count = f"{cell}{{{count + 1}}}", count + 1
        if kind == "cell":
            cell, count = name, 0
        elif kind.endswith("matrix") and "complex" in kind:
            raise Refusal(f"holds the complex matrix {name}; save the point spread function alone")
        elif kind.endswith("matrix") and "permutation" not in kind:
            words = " ".join(line for line in lines if not line.startswith(("#", "%"))).split()
            found[name if name not in found else f"{name}({len(found) + 1})"] = _array(header, words, options)
    return found
