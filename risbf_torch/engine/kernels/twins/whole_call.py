"""A whole call of the layers in one kernel, which loads an instance's largest link once for all three stages."""

from typing import NamedTuple

from risbf_torch.engine.kernels.simd import Array, Sizes, Stop, kernel
from risbf_torch.engine.kernels.twins import accelerated
from risbf_torch.engine.kernels.twins.accelerated import take_steps
from risbf_torch.engine.kernels.twins.links import load_links
from risbf_torch.engine.kernels.twins.scaling import Outward, Scaling, Scoring, normalise_links, score_design


class Call(NamedTuple):
    steps: accelerated.Call  # its links are not read
    outward: Outward  # on the steps' end. The kernel writes its unit
    sound: Array  # an output. Nothing else is written for an instance that is not


class Work:
    def __init__(self, sizes: Sizes) -> None:
        self.scaling, self.steps, self.scoring = Scaling(sizes), accelerated.Work(sizes), Scoring(sizes)


@kernel(Work)
def whole_call_kernel(call: Call, work: Work, b: int, stop: Stop) -> None:
    links, given = work.steps.around[0].links, call.outward.given
    load_links(links, given.problem, b)
    call.outward.unit[b], call.sound[b] = normalise_links(links, work.scaling, given, b)
    if call.sound[b]:
        take_steps(call.steps, work.steps, b, stop)
        score_design(call.outward, work.scoring, links.incoming, b)
