"""A small network sets the paper's α and ρ from the iterate, layer by layer. Does it beat a learned table?

Both start from the plain schedule of APSA's relative step, and both train through `rb.smoothed` on the same channels.
So the layers run in the kernels, and the paper's arg-max does no harm.

python examples/policy.py [STEPS]
tensorboard --logdir runs/policy
"""

import sys

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn

import risbf_torch as rb
from risbf_torch import board, training

SCENARIO = rb.Scenario(antennas=8, ris=(8, 8), group_sizes=(2, 2), direct_loss_db=15)
POWER = rb.from_dbm(20.0)
LAYERS, KNOTS, BATCH_SIZE = 32, 4, 128
SPREAD, CLIP_DB = 0.25, 1.5
FOLDER = "runs/policy"


def plain_layers() -> rb.APSA:
    return rb.APSA.unrolled(LAYERS, "paper", relative=True, knots=KNOTS)


def features(state: rb.LayerState, previous: rb.LayerState) -> Tensor:
    """`[batch, 5]`: the depth, the last layer's gain, how far the users lie apart, and the elements' mean modulus."""
    levels = rb.to_db(state.sinr).sort(-1).values
    gain = levels[:, 0] - rb.to_db(previous.sinr.amin(-1))
    depth = torch.full_like(gain, 2 * state.layer / LAYERS - 1)
    to_next, to_strongest = levels[:, 1] - levels[:, 0], levels[:, -1] - levels[:, 0]
    modulus = state.reflection.abs().mean(-1)
    return torch.stack([depth, gain.tanh(), to_next.tanh(), (to_strongest / 3).tanh(), 5 * (1 - modulus)], -1)


class Policy(lightning.LightningModule):
    """Multiplies each column of the plain schedule by a factor that a network picks from the state."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = plain_layers().requires_grad_(False)
        self.register_buffer("plain", self.layers.schedule())
        self.network = nn.Sequential(nn.Linear(5, 16), nn.Tanh(), nn.Linear(16, len(self.layers.schedule.names)))
        nn.init.zeros_(self.network[-1].weight)
        nn.init.zeros_(self.network[-1].bias)

    def forward(self, channels: rb.Channels, power: float, trace: bool = False) -> rb.Solution:
        weights = nn.utils.parameters_to_vector(self.network.parameters())
        return self.solve(channels, power, weights.expand(len(channels), -1), trace)

    @torch.no_grad()
    def solve(self, channels: rb.Channels, power: float, weights: Tensor, trace: bool = False) -> rb.Solution:
        """Solve each instance under its own row of the network's `weights`."""
        shapes = {name: parameter.shape for name, parameter in self.network.named_parameters()}
        parts = weights.split([shape.numel() for shape in shapes.values()], -1)
        own = {name: part.unflatten(-1, shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)}
        network = torch.vmap(lambda parameters, inputs: torch.func.functional_call(self.network, parameters, inputs))

        previous = state = self.layers.init(channels, power, trace=trace)
        while state.layer < LAYERS:
            values = self.plain[state.layer] * network(own, features(state, previous)).exp()
            columns = dict(zip(self.layers.schedule.names, values.unbind(-1), strict=True))
            previous, state = state, self.layers.advance(state, **columns)
        return self.layers.finish(state)

    def training_step(self, channels: rb.Channels) -> Tensor:
        def loss_of(weights: Tensor) -> Tensor:
            return -rb.to_db(self.solve(channels, POWER, weights).objective)

        weights = nn.utils.parameters_to_vector(self.network.parameters()).expand(len(channels), -1)
        loss = rb.smoothed(loss_of, weights, spread=SPREAD / 3, clip=CLIP_DB).mean()  # many weights add up in a factor
        self.log("train/loss_db", loss, batch_size=len(channels))
        return loss

    def configure_optimizers(self) -> dict[str, object]:
        optimiser = torch.optim.Adam(self.network.parameters(), 0.03)
        cosine = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, self.trainer.max_steps)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": cosine, "interval": "step"}}


def train(module: lightning.LightningModule, name: str, steps: int) -> None:
    batches = (SCENARIO.sample(BATCH_SIZE, seed=1 + step) for step in range(steps))
    logger = TensorBoardLogger(FOLDER, "training", name)
    options = {"enable_checkpointing": False, "enable_model_summary": False, "log_every_n_steps": 1}
    accelerator = "cuda" if torch.cuda.is_available() else "cpu"  # not Apple's MPS, which has no double precision
    trainer = lightning.Trainer(
        accelerator=accelerator, max_steps=steps, devices=1, limit_val_batches=0, logger=logger, **options
    )
    trainer.fit(module, batches)
    module.cpu()


def main(steps: int = 300, count: int = 1024) -> None:
    torch.manual_seed(0)
    policy, table = Policy(), plain_layers()
    train(policy, "policy", steps)
    learner = training.ScheduleLearner(
        solver=table, arguments={"power": POWER}, learning_rate=0.15, spread=SPREAD, clip=CLIP_DB
    )
    train(learner, "table", steps)

    channels = SCENARIO.sample(count, seed=0)
    solvers = {"paper mode": rb.APSA.paper(), "plain start": plain_layers(), "table": table, "policy": policy}
    with torch.no_grad():
        best = rb.JointMMF()(channels, POWER).objective
        found = {name: solver(channels, POWER, trace=True) for name, solver in solvers.items()}
    board.log_solutions(FOLDER, found)
    for name, solution in found.items():
        gaps = rb.to_db(best / solution.objective)
        print(f"{name}: {gaps.mean():.2f} ± {1.96 * gaps.std() / count**0.5:.2f} dB behind JointMMF")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
