"""One loss over a cloud whose rows are shared out among processes.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/sharded.py
"""

import os

import torch
import torch.distributed as dist

import torchot

device = torch.device("cuda", int(os.environ["LOCAL_RANK"])) if torch.cuda.is_available() else torch.device("cpu")
if device.type == "cuda":
    torch.cuda.set_device(device)
dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
rank = dist.get_rank()

target = torch.rand(1000, 2, generator=torch.Generator().manual_seed(0)).to(device) + 1  # the same on every rank
points = torch.rand(400 + 200 * rank, 2, generator=torch.Generator().manual_seed(1 + rank)).to(device).requires_grad_()
total = torch.tensor(len(points), device=device)
dist.all_reduce(total)

loss = torchot.nn.OTLoss(reg=0.01, process_group=dist.group.WORLD)
optimiser = torch.optim.SGD([points], lr=0.4 * total.item())
for step in range(4):
    optimiser.zero_grad()
    value = loss(points, target)  # every rank gets the whole loss, and the gradient of its own points
    value.backward()
    optimiser.step()
    if rank == 0:
        print(f"step {step}: loss {value.item():.5f}")
dist.destroy_process_group()
