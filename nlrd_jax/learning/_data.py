"""A training set: its items, however they are given, and what is found out about each."""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from nlrd_jax.degradation import Pair
from nlrd_jax.errors import DataWarning, FileError
from nlrd_jax.learning._links import Link
from nlrd_jax.learning._neighbours import link_shots
from nlrd_jax.learning._pairs import link_pair
from nlrd_jax.learning.shots import Shots

Degrader = Callable[[np.ndarray, np.random.Generator], Pair]
# A stream's latest items are kept up to this size, to be used again if it ends.
_KEPT_BYTES = 2**29


class Clean(NamedTuple):
    """A clean image with a degradation of its own."""

    image: np.ndarray
    degradation: Degrader


Item: TypeAlias = Pair | Shots | Clean | np.ndarray


def _size(item: Pair | Shots | Clean) -> int:
    parts = item if isinstance(item, Clean) else vars(item).values()
    arrays = (x for part in parts for x in (part if isinstance(part, list | tuple) else [part]))
    return sum(getattr(array, "nbytes", 0) for array in arrays)


class Dataset:
    """Items that are only ever indexed, so that they may be read from disk.

    Attributes:
        boundary: Whether whole images wrap around.
        is_stream: Whether its length is only that of the items drawn so far.
    """

    is_stream = False

    def __init__(
        self, items: Sequence[Item], degradation: Degrader | None = None, boundary: str = "periodic"
    ):
        self.items, self.degradation, self.boundary = items, degradation, boundary
        self._links: dict[int, list[Link]] = {}

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: int) -> Pair | Shots | Clean:
        return self._typed(self.items[index], index)

    def _typed(self, item: Item, index: int) -> Pair | Shots | Clean:
        if isinstance(item, Pair | Shots | Clean):
            return item
        if self.degradation is None:
            raise ValueError(
                f"item {index} is a {type(item).__name__}; pass Pair(observed, clean, kernel) items, "
                "Shots(frames, kernel) items, or clean images with degradation=Degradation(kernel, noise=...)"
            )
        return Clean(item if hasattr(item, "shape") else np.asarray(item), self.degradation)

    def name(self, index: int) -> str:
        return getattr(self[index], "name", None) or f"item {index}"

    @contextlib.contextmanager
    def naming(self, index: int) -> Iterator[None]:
        """Put the item's name in front of an error."""
        try:
            yield
        except FileError:
            raise
        except ValueError as error:
            raise ValueError(f"{self.name(index)}: {error}") from error

    def links(self, index: int) -> list[Link]:
        """An item's observations with their targets, found once. One that is passed over has none."""
        if index not in self._links:
            item = self[index]
            with self.naming(index):
                if isinstance(item, Shots):
                    self._links[index] = link_shots(item, self.name(index))
                elif isinstance(item, Pair):
                    self._links[index] = link_pair(item, self.name(index), self.boundary)
                else:
                    self._links[index] = [Link(None)]
        return self._links[index]

    @property
    def at_hand(self) -> Sequence[int]:
        """The items that can be indexed now."""
        return range(len(self))

    def usable(self) -> Iterator[int]:
        """The items that are not passed over. It is an error if there is none."""
        indices = (index for index in self.at_hand if self.links(index))
        if (first := next(indices, None)) is None:
            raise ValueError(
                "nothing is left to learn from; give shots that are separate exposures, and not copies, or "
                "pairs whose ground truth has values"
            )
        return itertools.chain([first], indices)

    def chosen(self, size: int, update: int, rng: np.random.Generator) -> list[int]:
        """The items of a batch, of which none is taken twice while another is left out."""
        passes, rest = divmod(size, len(self.at_hand))
        return [*self.at_hand] * passes + [
            self.at_hand[i] for i in rng.choice(len(self.at_hand), rest, False)
        ]


class Stream(Dataset):
    """An iterator's items, each used once as it is drawn. If it ends, those that were kept are used again."""

    is_stream = True

    def __init__(self, first: list[Item], rest: Iterator[Item], degradation: Degrader | None, boundary: str):
        super().__init__((), degradation, boundary)
        self._kept = {index: self._typed(item, index) for index, item in enumerate(first)}
        self._rest: Iterator[Item] | None = rest
        self._count, self._bytes = len(first), sum(map(_size, self._kept.values()))

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Pair | Shots | Clean:
        return self._kept[index]

    @property
    def at_hand(self) -> Sequence[int]:
        return range(self._count - len(self._kept), self._count)

    def chosen(self, size: int, update: int, rng: np.random.Generator) -> list[int]:
        while self._rest is not None and self._count < update * size:
            self._draw(self._rest, size)
        if self._count >= update * size:
            return list(range((update - 1) * size, update * size))
        return super().chosen(size, update, rng)

    def _draw(self, rest: Iterator[Item], least: int) -> None:
        if (item := next(rest, None)) is None:
            self._rest = None
            if len(self._kept) < self._count:
                warnings.warn(
                    f"the data ended after {self._count} items, and training goes on with the last "
                    f"{len(self._kept)}; pass a sequence to use them all again",
                    DataWarning,
                    stacklevel=2,
                )
            return
        self._kept[self._count] = self._typed(item, self._count)
        self._bytes, self._count = self._bytes + _size(self._kept[self._count]), self._count + 1
        while self._bytes > _KEPT_BYTES and len(self._kept) > least:
            self._links.pop(self.at_hand[0], None)
            self._bytes -= _size(self._kept.pop(self.at_hand[0]))


def as_dataset(
    name: str,
    items: Dataset | Pair | Shots | Iterable[Item],
    degradation: Degrader | None,
    boundary: str,
    ahead: int | None = None,
) -> Dataset:
    """An iterator is a stream if it has more than `ahead` items. Items in memory are checked at once."""
    if isinstance(items, Dataset):
        return items
    if isinstance(items, Pair | Shots):
        items = [items]
    elif not hasattr(items, "__getitem__"):
        rest = iter(items)
        items = list(itertools.islice(rest, ahead and ahead + 1))
        if ahead and len(items) > ahead:
            return Stream(items, rest, degradation, boundary)
    dataset = Dataset(cast(Sequence[Item], items), degradation, boundary)
    if len(dataset) == 0:
        raise ValueError(f"{name} is empty; pass at least one image")
    if isinstance(items, list | tuple):
        list(dataset.usable())
    return dataset
