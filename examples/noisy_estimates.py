"""Train a small network end to end through a solver layer.

The base station sees noisy channel estimates. A network cleans them, unrolled APSA beamforms on the result, and the
loss is the smallest SINR on the true channels. No step needs the true channels as labels for the network's output.

python examples/noisy_estimates.py [STEPS]
"""

import sys

import torch
from torch import Tensor, nn

import risbf_torch as rb

SCENARIO = rb.Scenario(antennas=8, ris=(8, 8), group_sizes=(2, 2), direct_loss_db=15)
ESTIMATE_SNR_DB = {"direct": 15.0, "bs_ris": 0.0, "ris_user": 0.0}
POWER = rb.from_dbm(20.0)


def estimate(channels: rb.Channels) -> rb.Channels:
    noisy = {}
    for name, link in channels.links.items():
        error = link.abs().square().mean().sqrt() * rb.from_db(-ESTIMATE_SNR_DB[name]) ** 0.5
        noisy[name] = link + error * torch.randn_like(link)
    return channels.replace(**noisy)


class AngleGate(nn.Module):
    """Scales each angular component of a link by a learned function of its strength."""

    def __init__(self) -> None:
        super().__init__()
        self.gate = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1), nn.Sigmoid())

    def forward(self, link: Tensor, axes: tuple[int, ...]) -> Tensor:
        angular = torch.fft.fftn(link, dim=axes)
        strength = (angular.abs() / angular.abs().mean(axes, keepdim=True)).log()
        return torch.fft.ifftn(angular * self.gate(strength[..., None])[..., 0], dim=axes)


class Beamformer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.bs_ris, self.ris_user, self.layers = AngleGate(), AngleGate(), rb.APSA.unrolled(layers=6)

    def forward(self, noisy: rb.Channels) -> rb.Solution:
        bs_ris = self.bs_ris(noisy.bs_ris.unflatten(1, SCENARIO.ris), (1, 2, 3)).flatten(1, 2)
        ris_user = self.ris_user(noisy.ris_user.unflatten(2, SCENARIO.ris), (2, 3)).flatten(2)
        return self.layers(noisy.replace(bs_ris=bs_ris, ris_user=ris_user), POWER)


def score_db(truth: rb.Channels, solution: rb.Solution) -> Tensor:
    return rb.to_db(rb.sinr(truth, solution.precoder, solution.reflection).amin(-1)).mean()


def main(steps: int = 150) -> None:
    torch.manual_seed(0)
    model, test = Beamformer(), SCENARIO.sample(128, seed=0)
    noisy_test, optimiser = estimate(test), torch.optim.Adam(model.parameters(), 0.03)
    with torch.no_grad():
        before = score_db(test, model(noisy_test))
    for step in range(steps):
        truth = SCENARIO.sample(32, seed=step + 1)
        optimiser.zero_grad()
        (-score_db(truth, model(estimate(truth)))).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
    with torch.no_grad():
        print("Mean smallest SINR on the true channels")
        print(f"  joint solver on the estimates  {score_db(test, rb.JointMMF()(noisy_test, POWER)):6.2f} dB")
        print(f"  network, untrained             {before:6.2f} dB")
        print(f"  network, trained               {score_db(test, model(noisy_test)):6.2f} dB")
        print(f"  joint solver on the truth      {score_db(test, rb.JointMMF()(test, POWER)):6.2f} dB")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
