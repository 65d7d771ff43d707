"""Gradients, and the passage of our kernels through torch's compilers and transforms."""
