"""The paper's closed formulas, in SI units. All take arrays.

`charge` is in coulombs and a `temperature` is kT in joules. `voltage` is the paper's V0, which
accelerated the beam from rest. Its sign is ignored.
"""
