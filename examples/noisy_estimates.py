"""Train a small network end to end through a solver, with Lightning.

The base station has what an estimator gives: noisy cascades. A network cleans them, a solver beamforms on the result,
and the loss is the smallest SINR on the true channels, so the network's output needs no labels.

With --practical, the surface is lossy and each antenna has a power limit, in training and in the test.

python examples/noisy_estimates.py [STEPS] [--practical]
tensorboard --logdir runs
"""

import argparse
from typing import NamedTuple

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn

import risbf_torch as rb

SCENARIO = rb.Scenario(antennas=8, ris=(8, 8), group_sizes=(2, 2), direct_loss_db=15)
ESTIMATE_SNR_DB = {"direct": 15.0, "cascade": -10.0}
POWER = rb.from_dbm(20.0)


class Hardware(NamedTuple):
    surface: rb.surfaces.Surface | None = None
    limits: rb.Limits | None = None


IDEAL = Hardware()
PRACTICAL = Hardware(rb.surfaces.Practical(), rb.Limits(antenna=POWER / SCENARIO.antennas))


def draw(count: int, seed: int) -> tuple[rb.Channels, rb.Channels]:
    """True channels, and estimates of them."""
    truth, generator = SCENARIO.sample(count, seed), torch.Generator().manual_seed(seed)
    links = {"direct": truth.direct, "cascade": truth.ris_user[..., None] * truth.bs_ris[:, None]}
    for name, link in links.items():
        error = link.abs().square().mean().sqrt() * rb.from_db(-ESTIMATE_SNR_DB[name]) ** 0.5
        links[name] = link + error * torch.randn(link.shape, dtype=link.dtype, generator=generator)
    return truth, rb.Channels.from_cascade(**links, groups=truth.groups, noise_power=truth.noise_power)


def score_db(truth: rb.Channels, estimate: rb.Channels, solver: nn.Module, limits: rb.Limits | None = None) -> Tensor:
    """The mean smallest SINR that a design for the estimate gives on the true channels."""
    design = solver(estimate, POWER, limits=limits)
    return rb.to_db(rb.sinr(truth, design.precoder, design.reflection, surface=solver.surface).amin(-1)).mean()


class Denoiser(lightning.LightningModule):
    """Scales each angular component of a cascade by a learned function of its strength."""

    def __init__(self, solver: nn.Module, limits: rb.Limits | None) -> None:
        super().__init__()
        self.gate = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1), nn.Sigmoid())
        self.solver, self.limits = solver, limits

    def forward(self, noisy: rb.Channels) -> rb.Channels:
        axes = (2, 3, 4)  # the surface's two, and the antennas
        angular = torch.fft.fftn(noisy.cascade.unflatten(2, SCENARIO.ris), dim=axes)
        strength = angular.abs() / angular.abs().mean(axes, keepdim=True)
        cleaned = torch.fft.ifftn(angular * self.gate(strength.log1p()[..., None])[..., 0], dim=axes)
        return noisy.replace(cascade=cleaned.flatten(2, 3))

    def training_step(self, batch: tuple[rb.Channels, rb.Channels]) -> Tensor:
        truth, noisy = batch
        score = score_db(truth, self(noisy), self.solver, self.limits)
        self.log("train/smallest_sinr_db", score, prog_bar=True, batch_size=len(truth))
        return -score

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.gate.parameters(), 0.03)


def trained(
    solver: nn.Module, steps: int, seed: int = 0, limits: rb.Limits | None = None, **options: object
) -> Denoiser:
    """`options` are the trainer's."""
    torch.manual_seed(seed)
    network, batches = Denoiser(solver, limits), (draw(16, 1 + seed * steps + step) for step in range(steps))
    options.setdefault("accelerator", "cuda" if torch.cuda.is_available() else "cpu")  # MPS has no double precision
    trainer = lightning.Trainer(
        max_steps=steps, devices=1, gradient_clip_val=1.0, log_every_n_steps=1, enable_checkpointing=False, **options
    )
    trainer.fit(network, batches)
    return network.cpu()


@torch.no_grad()
def tested(network: Denoiser | None, hardware: Hardware) -> float:
    """The joint solver's mean smallest SINR in dB, on channels that training never saw."""
    truth, noisy = draw(256, seed=0)
    estimate = noisy if network is None else network(noisy)
    return float(score_db(truth, estimate, rb.JointMMF(surface=hardware.surface), hardware.limits))


def main(steps: int = 150, practical: bool = False) -> None:
    hardware = PRACTICAL if practical else IDEAL
    layers = rb.APSA.pretrained(surface=hardware.surface, gradient_steps=2)
    network = trained(layers, steps, limits=hardware.limits, logger=TensorBoardLogger("runs", "noisy-estimates"))
    before, after = tested(None, hardware), tested(network, hardware)
    print(f"Smallest SINR: {before:.2f} dB from the estimates, and {after:.2f} dB from the network.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("steps", nargs="?", type=int, default=150)
    parser.add_argument("--practical", action="store_true")
    main(**vars(parser.parse_args()))
