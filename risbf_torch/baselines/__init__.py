"""The methods that the paper compares with. They have the call and the `Solution` of the other solvers."""

from risbf_torch.baselines.bisection import QoS2MMF
from risbf_torch.baselines.direct_sca import DirectSCA
from risbf_torch.baselines.fixed_surface import NoRISMMF, NoRISQoS, RandomRISMMF, RandomRISQoS
from risbf_torch.baselines.nonlinear import NonlinearMMF, NonlinearQoS
from risbf_torch.baselines.sdr import DirectAO, SDRStart, sdr_power_bound

__all__ = [
    "DirectAO",
    "DirectSCA",
    "NoRISMMF",
    "NoRISQoS",
    "NonlinearMMF",
    "NonlinearQoS",
    "QoS2MMF",
    "RandomRISMMF",
    "RandomRISQoS",
    "SDRStart",
    "sdr_power_bound",
]
