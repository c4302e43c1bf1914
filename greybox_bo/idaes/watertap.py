"""What WaterTAP's solver adds to IPOPT, without the binaries that it needs for that."""

from contextlib import ExitStack

import numpy as np

from greybox_bo.nlp.solver import scaling
from greybox_bo.nlp.solver.full_space import FullSpaceNlp
from greybox_bo.nlp.solver.greybox_ipopt import GreyboxIpopt
from greybox_bo.nlp.types import Block, IpoptOptions

NAME = "ipopt-watertap"
DEFAULTS = {
    "nlp_scaling_method": "user-scaling",
    "tol": 1e-8,
    "constr_viol_tol": 1e-8,
    "acceptable_constr_viol_tol": 1e-8,
    "bound_relax_factor": 0.0,
    "honor_original_bounds": "no",
}


class WaterTapIpopt(GreyboxIpopt):
    """Applies the model's scaling factors, and scales down steep constraints that have none."""

    def _tuned(
        self, nlp: FullSpaceNlp, options: IpoptOptions, scale_model: bool
    ) -> tuple[IpoptOptions, scaling.Factors | None]:
        options = {**options, **{k: v for k, v in DEFAULTS.items() if k not in options}}
        ignore_variables = options.pop("ignore_variable_scaling", False)
        ignore_constraints = options.pop("ignore_constraint_scaling", False)
        if options["nlp_scaling_method"] != "user-scaling":
            return super()._tuned(nlp, options, scale_model)
        if nlp.has_hessian and not len(nlp.hessian_pattern[0]):  # a linear program
            options.setdefault("alpha_for_y", "bound-mult")
        given = scaling.from_suffixes(nlp)
        variables = np.ones_like(given.variables) if ignore_variables else given.variables
        plain = scaling.Factors(1.0, variables, np.ones_like(given.constraints))
        automatic = scaling.with_gradients_capped(nlp, plain, options).constraints
        unscaled = np.isnan(scaling.from_suffixes(nlp, np.nan).constraints) | ignore_constraints
        return options, given._replace(constraints=np.where(unscaled, automatic, given.constraints))


def redirect_existing_solvers(undo: ExitStack) -> None:
    """Import WaterTAP's solver now, since a later import would take its name back.

    Some flowsheets make their solver when they are imported, so such objects are served too.
    """
    try:
        from watertap_solvers import IpoptWaterTAP
    except ImportError:
        return

    def solve(theirs: IpoptWaterTAP, model: Block, **settings: object) -> object:
        return WaterTapIpopt(options=dict(theirs.options)).solve(model, **settings)

    if "solve" not in vars(IpoptWaterTAP):  # it inherits its own
        IpoptWaterTAP.solve = solve
        undo.callback(delattr, IpoptWaterTAP, "solve")
