"""Runs a recorded solver in torch, for devices on which every operation costs a launch.

Two thirds of a solver's instructions work on one number for each batch item: they anneal, restart and stop. Here those
run in NumPy, on sums that are read from the device once an iteration. The device gets the instructions on vectors
alone, fused in pairs where torch has an operation for both, and none at all for a choice on which the batch agrees.

A solve that may not read from the device runs the same instructions, with whatever depends on a tensor left there.
"""
