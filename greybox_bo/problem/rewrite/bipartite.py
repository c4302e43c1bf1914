"""Which equation determines which unknown, in a system that grows one equation at a time."""

from collections import deque
from collections.abc import Iterable, Sequence


class Matching:
    """Pairs each equation, given as the keys of its unknowns, with one that it determines."""

    def __init__(self) -> None:
        self.equations: list[Sequence[int]] = []
        self.equation_of: dict[int, int] = {}
        self._unknown_of: dict[int, int] = {}

    def copy(self) -> "Matching":
        other = Matching()
        other.equations, other.equation_of = list(self.equations), dict(self.equation_of)
        other._unknown_of = dict(self._unknown_of)
        return other

    def add(self, unknowns: Sequence[int]) -> bool:
        """Whether this equation determines anything that the earlier ones leave open."""
        new = len(self.equations)
        self.equations.append(unknowns)
        came_from: dict[int, int] = {}  # unknown -> the equation that could take it over
        queue = deque([new])
        while queue:
            equation = queue.popleft()
            for unknown in self.equations[equation]:
                if unknown in came_from:
                    continue
                came_from[unknown] = equation
                if unknown not in self.equation_of:
                    self._reassign(unknown, came_from)
                    return True
                queue.append(self.equation_of[unknown])
        return False

    def upstream(self, unknowns: Iterable[int]) -> set[int]:
        """These unknowns, and all from which they are determined."""
        reached, stack = set(), list(unknowns)
        while stack:
            if (unknown := stack.pop()) not in reached:
                reached.add(unknown)
                if unknown in self.equation_of:
                    stack += self.equations[self.equation_of[unknown]]
        return reached

    def downstream(self, keys: Iterable[int]) -> set[int]:
        """These keys, and all unknowns that are determined from one of them."""
        readers: dict[int, list[int]] = {}
        for unknown, equation in self.equation_of.items():
            for key in self.equations[equation]:
                readers.setdefault(key, []).append(unknown)
        reached, stack = set(), list(keys)
        while stack:
            if (key := stack.pop()) not in reached:
                reached.add(key)
                stack += readers.get(key, [])
        return reached

    def _reassign(self, unknown: int | None, came_from: dict[int, int]) -> None:
        while unknown is not None:
            equation = came_from[unknown]
            self.equation_of[unknown] = equation
            released = self._unknown_of.get(equation)
            self._unknown_of[equation], unknown = unknown, released
