"""A solver's vector arithmetic as a list of instructions, which compiled code runs between sweeps.

An iteration is over a hundred small tensor operations, which cost more in torch than the sweep of a
500 × 500 problem. A solver is therefore written once, in torch, and called once on symbols.
"""
