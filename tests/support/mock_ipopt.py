"""Stands in for the `ipopt` executable: reads an .nl file, runs IPOPT, and writes a .sol file.

It runs in a process of its own and sees only what Pyomo wrote. It ignores suffixes.
"""

import sys
from pathlib import Path


def parsed(value):
    for kind in (int, float):
        try:
            return kind(value)
        except ValueError:
            pass
    return value


def main(arguments):
    if "-AMPL" not in arguments:
        print("Ipopt 3.14.0 (mock), ASL(20190605)")
        return

    from pyomo.contrib.pynumero.algorithms.solvers.cyipopt_solver import CyIpoptSolver
    from pyomo.contrib.pynumero.interfaces.ampl_nlp import AslNLP
    from pyomo.contrib.pynumero.interfaces.cyipopt_interface import CyIpoptNLP

    problem = Path(arguments[0])
    options = {k: parsed(v) for k, v in (a.split("=") for a in arguments[1:] if "=" in a)}
    options.pop("nlp_scaling_method", None)
    x, info = CyIpoptSolver(CyIpoptNLP(AslNLP(str(problem))), options).solve(tee=True)
    duals = (-info["mult_g"]).tolist()
    sizes = [len(duals), len(duals), len(x), len(x)]
    ending = f"objno 0 {0 if info['status'] in (0, 1) else 400}"
    lines = ["Ipopt (mock)", "", "Options", 3, 1, 1, 0, *sizes, *duals, *x.tolist(), ending]
    problem.with_suffix(".sol").write_text("".join(f"{line}\n" for line in lines))


if __name__ == "__main__":
    main(sys.argv[1:])
