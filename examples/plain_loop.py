"""A head on your own network, in a plain loop: frame labels from "it happened somewhere in here"."""

import torch

from torch_wsar.nn import BagHead

# 64 bags of 100 frames. In every other one, frames 40 to 70 are a little higher.
labels = torch.arange(64)[:, None] % 2
truth = labels * ((torch.arange(100) >= 40) & (torch.arange(100) < 70))
x = torch.randn(64, 100, 3) + 1.5 * truth[..., None]

network = torch.nn.Sequential(torch.nn.Linear(3, 16), torch.nn.ReLU())
head = BagHead(16)
optimiser = torch.optim.Adam([*network.parameters(), *head.parameters()], lr=0.02)
for _ in range(60):
    loss = -head(network(x), labels).mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()

frames = head.frame_probabilities(head.scores(network(x)))[..., 0]
accuracy = ((frames > 0.5) == truth).float().mean().item()
print(f"Frame accuracy: {accuracy:.3f}")
