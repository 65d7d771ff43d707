"""``python -m torchot`` says which backends work here, and why the others do not."""

import torch

import torchot

print(f"torchot {torchot.__version__}, torch {torch.__version__}")
for name, (usable, reason) in torchot.backends().items():
    print(f"{name:8}{'usable' if usable else 'unusable':10}{reason}")
