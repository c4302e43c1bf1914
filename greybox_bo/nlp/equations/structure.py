"""Which equation determines which unknown, and in what order."""

from collections.abc import Iterable
from dataclasses import dataclass
from graphlib import TopologicalSorter

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from greybox_bo.nlp.translation.compiled import Row


@dataclass(eq=False)
class EquationBlock:
    """The smallest set of rows that must be solved together, for as many unknowns."""

    rows: list[Row]
    unknowns: list[int]

    @property
    def reads(self) -> set[int]:
        return {slot for row in self.rows for slot in row.slots}


def incidence(rows: list[Row], unknowns: list[int]) -> csr_array:
    column = {slot: j for j, slot in enumerate(unknowns)}
    entries = [(i, column[s]) for i, row in enumerate(rows) for s in row.variables if s in column]
    places = np.array(entries, dtype=np.int32).reshape(-1, 2).T
    return csr_array((np.ones(len(entries)), tuple(places)), shape=(len(rows), len(unknowns)))


def solve_order(rows: list[Row], unknowns: list[int]) -> list[EquationBlock] | None:
    """Blocks, each after those that it needs; None if the rows do not determine the unknowns."""
    if len(rows) != len(unknowns):
        return None
    if not rows:
        return []
    matrix = incidence(rows, unknowns)
    row_of = maximum_bipartite_matching(matrix, perm_type="row")
    if (row_of < 0).any():
        return None
    needs = matrix[row_of].tocoo()  # unknown -> the unknowns in its row
    count, label = connected_components(needs, connection="strong")
    blocks = [EquationBlock([], []) for _ in range(count)]
    for j, slot in enumerate(unknowns):
        blocks[label[j]].rows.append(rows[row_of[j]])
        blocks[label[j]].unknowns.append(slot)
    graph: dict[int, set[int]] = {i: set() for i in range(count)}
    for after, before in zip(label[needs.row].tolist(), label[needs.col].tolist(), strict=True):
        if after != before:
            graph[after].add(before)
    return [blocks[i] for i in TopologicalSorter(graph).static_order()]


def downstream(blocks: list[EquationBlock], slots: Iterable[int]) -> set[int]:
    """These slots and all unknowns that depend on them."""
    reached = set(slots)
    for block in blocks:
        if not reached.isdisjoint(block.reads):
            reached.update(block.unknowns)
    return reached


def needed_for(blocks: list[EquationBlock], slots: Iterable[int]) -> list[EquationBlock]:
    """The blocks that must be solved to know these slots."""
    wanted, kept = set(slots), []
    for block in reversed(blocks):
        if not wanted.isdisjoint(block.unknowns):
            kept.append(block)
            wanted |= block.reads
    return kept[::-1]
