"""Case studies for greybox-bo, and the Pyomo blocks that they are built from.

Each case study is a subpackage with ``problem()`` and ``simulate(x)``. Unit operations are in
``flowsheets.blocks`` and the techno-economic analysis is in ``flowsheets.costing``.
"""
