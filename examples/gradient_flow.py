"""A cloud of points flows onto the flower in a photograph, by gradient descent on the debiased loss."""

import matplotlib.pyplot as plt
import torch
from common import command_line, save
from sklearn.datasets import load_sample_image
from tqdm import trange

import torchot

arguments = command_line(__doc__, "gradient_flow.png").parse_args()
count, steps = (300, 8) if arguments.small else (4000, 32)
torch.manual_seed(0)

# The target: pixels of the photograph, drawn more often where the petals are bright.
photo = torch.tensor(load_sample_image("flower.jpg").copy()) / 255
petals = (photo[..., 0] > photo[..., 1] + 0.1) * photo[..., 1] ** 3
petals[-60:] = 0  # another flower peeps in there
pixels = torch.multinomial(petals.flatten(), count)
height, width = petals.shape
target = torch.stack([pixels % width, height - pixels // width], 1) / width

start = 0.2 * torch.rand(count, 2) + torch.tensor([0.0, 0.23])
points = start.clone().requires_grad_()
loss = torchot.nn.OTLoss(reg=2e-4)
optimiser = torch.optim.SGD([points], lr=0.1 * count)  # each point carries 1 / count of the gradient

frames = {}
for step in (bar := trange(steps + 1)):
    optimiser.zero_grad()
    value = loss(points, target)
    value.backward()
    bar.set_postfix(loss=f"{value.item():.2e}")
    if step in (0, steps // 8, steps // 4, steps):
        frames[f"step {step}: loss {value.item():.1e}"] = points.detach().clone()
    optimiser.step()

figure, axes = plt.subplots(1, len(frames), figsize=(14, 3.2), layout="tight")
for axis, (title, frame) in zip(axes, frames.items(), strict=True):
    axis.scatter(*target.T, s=2, color="0.75")
    axis.scatter(*frame.T, s=2, c=start[:, 1], cmap="plasma")
    axis.set(title=title, xlim=(-0.02, 0.75), ylim=(0.05, 0.62), aspect="equal", xticks=[], yticks=[])
save(figure, arguments.output)
