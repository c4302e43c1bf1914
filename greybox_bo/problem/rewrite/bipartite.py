"""Which equation determines which unknown, in a system that grows one equation at a time."""

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Generic, TypeVar

Label = TypeVar("Label")  # whatever the caller knows an equation by


class Matching(Generic[Label]):
    """Pairs each equation, given as the keys of its unknowns, with one that it determines."""

    def __init__(self) -> None:
        self.equation_of: dict[int, Label | None] = {}  # by the unknown that it determines
        self._reads: dict[int, Sequence[int]] = {}  # likewise: all unknowns of that equation

    def copy(self) -> "Matching[Label]":
        other = Matching[Label]()
        other.equation_of, other._reads = dict(self.equation_of), dict(self._reads)
        return other

    def add(self, unknowns: Sequence[int], equation: Label | None = None) -> bool:
        """Whether this equation determines anything that the earlier ones leave open."""
        # A breadth-first search for an augmenting path. None stands for the new equation.
        came_from: dict[int, int | None] = {}  # unknown -> the one whose equation could take it
        queue: deque[int | None] = deque([None])
        while queue:
            taken = queue.popleft()
            for unknown in unknowns if taken is None else self._reads[taken]:
                if unknown in came_from:
                    continue
                came_from[unknown] = taken
                if unknown not in self.equation_of:
                    while (released := came_from[unknown]) is not None:
                        self.equation_of[unknown] = self.equation_of[released]
                        self._reads[unknown] = self._reads[released]
                        unknown = released
                    self.equation_of[unknown], self._reads[unknown] = equation, unknowns
                    return True
                queue.append(unknown)
        return False

    def upstream(self, unknowns: Iterable[int]) -> set[int]:
        """These unknowns, and all from which they are determined."""
        return _reachable(unknowns, self._reads)

    def downstream(self, keys: Iterable[int]) -> set[int]:
        """These keys, and all unknowns that are determined from one of them."""
        readers: dict[int, list[int]] = {}
        for unknown, reads in self._reads.items():
            for key in reads:
                readers.setdefault(key, []).append(unknown)
        return _reachable(keys, readers)


def _reachable(starts: Iterable[int], edges: Mapping[int, Sequence[int]]) -> set[int]:
    reached, stack = set(), list(starts)
    while stack:
        if (key := stack.pop()) not in reached:
            reached.add(key)
            stack += edges.get(key, [])
    return reached
