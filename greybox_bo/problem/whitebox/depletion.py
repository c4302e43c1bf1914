"""Which inputs a law's output uses up, as a rate does its reactant.

Such an output must vanish with that input, or the balances would make an amount negative. The
readings show that only slowly, so it is written into the law's first guess.
"""

import math

import numpy as np

from greybox_bo.nlp.equations.newton import SCREENING
from greybox_bo.problem.whitebox.equations import WhiteBox

SHIFTS = (1.0, 4.0, 8.0)  # of one output's latent value, up; the others' go down by the last
PROPORTIONAL = 0.1  # by how much the fall of an input may differ from doubling with the output

Depleted = dict[tuple[str, str], dict[str, float]]  # by law and output: inputs, with a usual value


def depleted(white: WhiteBox) -> Depleted:
    """The inputs that are positive at a low output, and fall below zero in proportion to it."""
    found: Depleted = {}
    for law in white.laws:
        start = white.known(())[0]
        for i, (name, output) in enumerate(law.law.outputs.items()):
            link, has_prior = output.link, output.sites[0].prior is not None
            if has_prior or link.kind not in ("log", "logit") or link.guess < 0:
                continue
            shifts = [-SHIFTS[-1], *(s + doubling for s in SHIFTS for doubling in (0, math.log(2)))]
            values = np.tile(start, (len(shifts), 1))
            for other in white.laws:
                values[:, other.latents] = -SHIFTS[-1]
            values[:, law.latents[:, i]] = np.array(shifts)[:, None]
            white.system.solve(values, SCREENING)
            low, once, twice = (values[rows][:, law.given] for rows in np.s_[:1, 1::2, 2::2])
            with np.errstate(all="ignore"):
                doubles = np.abs((low - twice) / (low - once) - 2) < PROPORTIONAL
            is_used_up = (doubles & (once < -np.abs(low))).any(axis=(0, 1))
            # With every output low, a product of one law that another uses up is next to nothing.
            size = np.abs(start[law.given]).max(axis=0)
            is_used_up &= (low[0] > -PROPORTIONAL * size).all(axis=0) & (size > 0)
            for j in np.flatnonzero(is_used_up):
                sizes = np.abs(start[law.given[:, j]])
                usual = float(np.median(sizes[sizes > 0]))
                found.setdefault((law.name, name), {})[list(law.law.inputs)[j]] = usual
    return found
