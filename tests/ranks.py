"""What each process of `test_distributed` runs."""

import sys
from pathlib import Path

import lightning
import torch
import torch.distributed as dist
from support import gaussian
from torch.utils.data import DataLoader

import risbf_torch as rb
from risbf_torch import distributed
from risbf_torch.training import ChannelData, Family, ScheduleLearner


class Recording(ScheduleLearner):
    def training_step(self, batch):
        seen.append(batch.channels.direct[0, 0, 0])
        return super().training_step(batch)


class Scaled(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.log_factor, self.layers = torch.nn.Parameter(torch.zeros(())), rb.APSA.unrolled(2)

    def forward(self, channels, power):
        return self.layers(channels, power * self.log_factor.exp())


def solves(solve):
    channels, targets = gaussian(7), torch.arange(1.0, 8.0)[:, None]
    first = solve(rb.JointQoS(), channels, target_sinr=targets, trace=True)
    warm = solve(rb.JointQoS(), channels, 2 * targets, start=first)
    return [
        x.tensors()
        for x in (
            first,
            warm,
            solve(rb.JointRate(shared_surface=True), channels[:3], [[1.0], [2.0], [3.0]]),
            solve(rb.APSA.pretrained(), channels[0], 5.0),
        )
    ]


if __name__ == "__main__":
    seen, module = [], Recording(layers=3)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=1, **quiet)
    trainer.fit(module, ChannelData([Family(antennas=[4], elements=[9])], batch_size=4, batches_per_epoch=4))
    result = {"seen": torch.stack(seen), "gains": module.solver.schedule.log_gain, "solved": solves(distributed.solve)}
    own = ScheduleLearner(solver=Scaled(), arguments={"power": 5.0}, estimator="backprop")
    trainer = lightning.Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=1, **quiet)
    trainer.fit(own, DataLoader(gaussian(16), batch_size=4), DataLoader(gaussian(8, seed=1), batch_size=4))
    result["own"] = own.solver.state_dict()
    torch.save(result | {"backend": str(dist.get_backend())}, Path(sys.argv[1], f"{dist.get_rank()}.pt"))
