"""Joint base-station and RIS beamforming for multi-group multicast, in PyTorch.

Hold your channels in `Channels`, or draw some from a `Scenario`. Call a solver on them, and it returns a `Solution`.
`JointQoS`, `JointMMF` and `JointRate` give the best answers. `AMBF` and `APSA` are the paper's algorithms, and their
unrolled layers.

>>> import risbf_torch as rb
>>> solution = rb.JointMMF()(rb.Scenario().sample(4), power=rb.from_dbm(10.0))
>>> tuple(solution.precoder.shape), tuple(solution.reflection.shape)
((4, 32, 2), (4, 100))
"""

import importlib
from types import ModuleType

from risbf_torch import subproblems, surfaces, utilities
from risbf_torch.call.solve import SolverWarning
from risbf_torch.call.stepping import LayerState
from risbf_torch.custom.design import Design
from risbf_torch.gradients.smoothing import smoothed
from risbf_torch.model.channels import Channels
from risbf_torch.model.limits import Limits
from risbf_torch.model.scenario import Scenario
from risbf_torch.model.solution import Solution, Status
from risbf_torch.model.system import effective_channel, sinr
from risbf_torch.model.units import from_db, from_dbm, to_db, to_dbm
from risbf_torch.outages.outage import outage
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.solvers.apsa import APSA
from risbf_torch.solvers.custom import JointCustom
from risbf_torch.solvers.joint import JointMMF, JointQoS, JointRate, JointUtility
from risbf_torch.solvers.rate import RateLayers
from risbf_torch.solvers.tracker import Tracker
from risbf_torch.support.files import FileError

__version__ = "0.5.0"

__all__ = [
    "AMBF",
    "APSA",
    "Channels",
    "Design",
    "FileError",
    "JointCustom",
    "JointMMF",
    "JointQoS",
    "JointRate",
    "JointUtility",
    "LayerState",
    "Limits",
    "RateLayers",
    "Scenario",
    "Solution",
    "SolverWarning",
    "Status",
    "Tracker",
    "effective_channel",
    "from_db",
    "from_dbm",
    "outage",
    "sinr",
    "smoothed",
    "subproblems",
    "surfaces",
    "to_db",
    "to_dbm",
    "utilities",
]

_ON_FIRST_USE = ("baselines", "board", "io", "sweeps", "training")
"""They import SciPy, matplotlib, h5py or Lightning, which a plain solve does not need."""


def __getattr__(name: str) -> ModuleType:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.{name}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_ON_FIRST_USE})
