"""Trains a small network on any number of machines, each with its own digits. Kill any, and start it again.

    daeron coordinator --bind 127.0.0.1:7000 --loss external --min-nodes 2 --out job &
    python examples/train_digits.py 127.0.0.1:7000 --part 0 --parts 2 &
    python examples/train_digits.py 127.0.0.1:7000 --part 1 --parts 2

Needs the `torch` and `sklearn` extras.
"""

import argparse

import torch
from sklearn.datasets import load_digits

import daeron.torch

parser = argparse.ArgumentParser()
parser.add_argument("join", help="the coordinator's address")
parser.add_argument("--part", type=int, default=0)
parser.add_argument("--parts", type=int, default=1)
parser.add_argument("--steps", type=int, default=4000, help="of all workers together")
parser.add_argument("--out", default="job")
args = parser.parse_args()
torch.set_num_threads(1)

pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
pixels = pixels.float() / 16
held_out = torch.arange(len(labels)) % 4 == 0
# Sorted by label, so that a worker sees only a few of the ten digits.
rows = torch.where(~held_out)[0]
rows = rows[labels[rows].argsort(stable=True)].chunk(args.parts)[args.part]

model = torch.nn.Sequential(torch.nn.Linear(64, 128), torch.nn.ReLU(), torch.nn.Linear(128, 10))
# In place of torch.optim.Adam(model.parameters(), lr=0.003):
optimizer = daeron.torch.Adam(
    model.parameters(), lr=0.003, join=args.join, name=f"part-{args.part}", out=args.out
)

# Counting the job's steps makes all workers end together, also one that was started again.
while optimizer.job_steps < args.steps:
    batch = rows[torch.randint(len(rows), (32,))]
    optimizer.zero_grad()
    loss = torch.nn.functional.cross_entropy(model(pixels[batch]), labels[batch])
    loss.backward()
    optimizer.step(loss=loss)
optimizer.close()

accuracy = (model(pixels[held_out]).argmax(1) == labels[held_out]).float().mean()
print(f"accuracy on all ten digits: {accuracy:.3f}")
