"""Train a small network end to end through a solver.

The base station has what an estimator gives: noisy cascades. A network cleans them, a solver beamforms on the result,
and the loss is the smallest SINR on the true channels, so the network's output needs no labels. It is trained through
unrolled layers, and through the joint solver's implicit gradients.

python examples/noisy_estimates.py [STEPS]
"""

import sys

import torch
from torch import Tensor, nn

import risbf_torch as rb

SCENARIO = rb.Scenario(antennas=8, ris=(8, 8), group_sizes=(2, 2), direct_loss_db=15)
ESTIMATE_SNR_DB = {"direct": 15.0, "cascade": -10.0}
POWER = rb.from_dbm(20.0)


def estimate(truth: rb.Channels) -> rb.Channels:
    links = {"direct": truth.direct, "cascade": truth.ris_user[..., None] * truth.bs_ris[:, None]}
    for name, link in links.items():
        error = link.abs().square().mean().sqrt() * rb.from_db(-ESTIMATE_SNR_DB[name]) ** 0.5
        links[name] = link + error * torch.randn_like(link)
    return rb.Channels.from_cascade(**links, groups=truth.groups, noise_power=truth.noise_power)


class AngleGate(nn.Module):
    """Scales each angular component of a cascade by a learned function of its strength."""

    def __init__(self) -> None:
        super().__init__()
        self.gate = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1), nn.Sigmoid())

    def forward(self, noisy: rb.Channels) -> rb.Channels:
        axes = (2, 3, 4)  # the surface's two, and the antennas
        angular = torch.fft.fftn(noisy.cascade.unflatten(2, SCENARIO.ris), dim=axes)
        strength = angular.abs() / angular.abs().mean(axes, keepdim=True)
        cleaned = torch.fft.ifftn(angular * self.gate(strength.log1p()[..., None])[..., 0], dim=axes)
        return noisy.replace(cascade=cleaned.flatten(2, 3))


def score_db(truth: rb.Channels, solution: rb.Solution) -> Tensor:
    return rb.to_db(rb.sinr(truth, solution.precoder, solution.reflection).amin(-1)).mean()


def trained(solver: nn.Module, steps: int) -> AngleGate:
    torch.manual_seed(1)
    network = AngleGate()
    optimiser = torch.optim.Adam(network.parameters(), 0.03)
    for step in range(steps):
        truth = SCENARIO.sample(16, seed=step + 1)
        optimiser.zero_grad()
        (-score_db(truth, solver(network(estimate(truth)), POWER))).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
    return network


def main(steps: int = 150) -> None:
    torch.manual_seed(0)
    truth = SCENARIO.sample(256, seed=0)
    noisy = estimate(truth)
    solvers = {
        "6 unrolled layers": rb.APSA.unrolled(6).requires_grad_(False),
        "24 pretrained layers": rb.APSA.pretrained(),
        "implicit gradients": rb.JointMMF(implicit_gradients=True),
    }
    inputs = {"the estimates": noisy}
    for name, solver in solvers.items():
        inputs[f"a network trained through {name}"] = trained(solver, steps)(noisy).detach()
    print("The joint solver's mean smallest SINR on the true channels, when it is given")
    for name, channels in (inputs | {"the truth": truth}).items():
        print(f"  {name:<50} {score_db(truth, rb.JointMMF()(channels, POWER)):6.2f} dB")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
