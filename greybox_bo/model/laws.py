"""Laws and constants in a Pyomo model: a grey box at each site, which any estimate can fill."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock

from greybox_bo.estimation.estimate import Estimate
from greybox_bo.estimation.experiments import functions_of
from greybox_bo.estimation.functions import Weights
from greybox_bo.gp.basis import SumsMap
from greybox_bo.model.deviation import Deviation
from greybox_bo.nlp.maps import MapGreyBox
from greybox_bo.nlp.types import Block, Expression, Var
from greybox_bo.problem.whitebox.equations import WhiteBox


class Instance:
    """All laws and constants in one copy of the flowsheet, whose Vars `variable` gives by slot.

    With `shares`, each latent value also moves by so much of each of as many further weights.

    Attributes:
        sites: a block for each site of each law, which holds its grey box `latent`.
        slopes: by the slot of a latent value, its slope along each uncertain input, and that input.
    """

    def __init__(
        self,
        white: WhiteBox,
        block: Block,
        variable: Callable[[int], Var],
        with_slopes: bool,
        shares: Sequence[Expression] = (),
    ) -> None:
        self._white, self.block, self._shares = white, block, shares
        self.sites: list[list[Block]] = []
        self.slopes: dict[int, list[tuple[Var, Var]]] = {}
        self._maps: list[SumsMap] = []
        block.site = pyo.Block(pyo.Any)
        for law in white.laws:
            is_uncertain = np.isin(law.inputs, list(white.uncertain)).any(axis=0) & with_slopes
            along = np.flatnonzero(is_uncertain).tolist()
            self._maps.append(SumsMap(along, law.latents.shape[1]))
            self.sites.append([block.site[law.name, i] for i in range(len(law.inputs))])
            for site, u, latents in zip(self.sites[-1], law.inputs, law.latents, strict=True):
                self._attach(site, list(map(variable, u)), latents.tolist(), variable, along)
        constants = range(len(white.constants))
        block.weight = pyo.Param(constants, range(1 + len(shares)), mutable=True, initialize=0.0)
        block.constant = pyo.Constraint(constants)
        for j, slot in enumerate(white.constants.tolist()):
            weights = [block.weight[j, k] for k in range(1 + len(shares))]
            block.constant[j] = variable(slot) == self._shifted(weights)

    def use(self, weights: Sequence[Weights]) -> None:
        """The mean's, and then one for each of the shares."""
        for function, numbers in zip(self._maps, functions_of(self._white), strict=True):
            function.sums = [one for own in weights for one in own.sums(numbers)]
        for (k, j), value in np.ndenumerate([own.constants for own in weights]):
            self.block.weight[j, k] = float(value)

    def _attach(
        self,
        site: Block,
        inputs: list[Var],
        latents: list[int],
        variable: Callable[[int], Var],
        along: list[int],
    ) -> None:
        outputs, terms = range(len(latents)), range(1 + len(self._shares))
        sums = [f"sum{k}_{i}" for k in terms for i in outputs]
        slopes = [f"slope{i}_{j}" for i in outputs for j in along]
        names = [f"u{j}" for j in range(len(inputs))]
        site.latent = ExternalGreyBoxBlock()
        site.latent.set_external_model(MapGreyBox(self._maps[-1], names, sums + slopes))
        given, found = site.latent.inputs, site.latent.outputs
        site.scaled_input, site.value_of = pyo.Constraint(names), pyo.Constraint(outputs)
        for name, u in zip(names, inputs, strict=True):
            site.scaled_input[name] = given[name] == u
        for i, slot in enumerate(latents):
            site.value_of[i] = variable(slot) == self._shifted(
                [found[f"sum{k}_{i}"] for k in terms]
            )
            self.slopes[slot] = [(found[f"slope{i}_{j}"], inputs[j]) for j in along]

    def _shifted(self, terms: list[Expression]) -> Expression:
        return terms[0] + sum(s * term for s, term in zip(self._shares, terms[1:], strict=True))


class Laws:
    """Those of one formulation, whose `variable` has its Vars by slot.

    Attributes:
        own: the instance in the user's own variables.
        modes: how many directions of error that one can move along.
    """

    own: Instance

    def __init__(self, white: WhiteBox, block: Block, variable: Mapping[int, Var]) -> None:
        self._white, self._block, self._variable = white, block, variable
        self._deviation, self.modes = Deviation(white), 0
        self._at_means: list[Instance] = []
        self._drawn: list[Instance] = []

    @property
    def sites(self) -> list[Block]:
        instances = self.own, *self._at_means, *self._drawn
        return [site for instance in instances for law in instance.sites for site in law]

    def set(self, with_slopes: bool, shares: Sequence[Expression] = ()) -> None:
        """Give the user's variables the means, plus these `shares` of a deviation in each mode."""
        self._block.laws, self.modes = pyo.Block(), len(shares)
        variable = self._variable.__getitem__
        self.own = Instance(self._white, self._block.laws, variable, with_slopes, shares)

    def repeat(self, block: Block, copy: Callable[[Var], Var], is_drawn: bool) -> None:
        """Give a `copy` of the flowsheet the means, or else a random draw of its own."""
        block.laws = pyo.Block()
        instance = Instance(self._white, block.laws, lambda s: copy(self._variable[s]), False)
        (self._drawn if is_drawn else self._at_means).append(instance)

    def deviation(self, block: Block, derivatives: Mapping[int, Var]) -> Var:
        """Add a quantity's deviation, given its `derivatives` by the slots of the latent values."""
        latents = [slot for law in self._white.laws for slot in law.latents.T.ravel().tolist()]
        terms = [u for law in self.own.sites for site in law for u in site.latent.inputs.values()]
        terms += [derivatives.get(slot, 0) for slot in (*latents, *self._white.constants.tolist())]
        names = [f"u{j}" for j in range(len(terms))]
        block.deviation = ExternalGreyBoxBlock()
        block.deviation.set_external_model(MapGreyBox(self._deviation, names, ["std"]))
        block.deviation_input = pyo.Constraint(names)
        for name, term in zip(names, terms, strict=True):
            block.deviation_input[name] = block.deviation.inputs[name] == term
        return block.deviation.outputs["std"]

    def update(self, estimate: Estimate, modes: np.ndarray) -> None:
        """`modes` has a direction of eps in each row."""
        self._deviation.estimate, mean = estimate, estimate.weights
        self.own.use([mean, *(mean._replace(values=estimate.root @ mode) for mode in modes)])
        for instance in self._at_means:
            instance.use([mean])
        self.redraw(0)

    def redraw(self, seed: int) -> None:
        """The draws come in pairs of opposites, so that their mean is right to first order."""
        estimate, rng = self._deviation.estimate, np.random.default_rng(seed)
        for first in range(0, len(self._drawn), 2):
            eps = rng.standard_normal(estimate.weights.prior.size)
            for instance, sign in zip(self._drawn[first : first + 2], (1, -1), strict=False):
                instance.use([estimate.draw(sign * eps)])
