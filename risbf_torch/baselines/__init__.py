"""The methods that the paper compares with. They have the call and the `Solution` of the other solvers."""

from risbf_torch.baselines.bisection import QoS2MMF
from risbf_torch.baselines.direct_sca import DirectSCA
from risbf_torch.baselines.fixed_surface import (
    IdealDesignMMF,
    IdealDesignQoS,
    IdealDesignRate,
    NoRISMMF,
    NoRISQoS,
    NoRISRate,
    RandomRISMMF,
    RandomRISQoS,
    RandomRISRate,
)
from risbf_torch.baselines.nonlinear import NonlinearMMF, NonlinearQoS, NonlinearRate
from risbf_torch.baselines.sdr import DirectAO, SDRStart, sdr_power_bound

__all__ = [
    "DirectAO",
    "DirectSCA",
    "IdealDesignMMF",
    "IdealDesignQoS",
    "IdealDesignRate",
    "NoRISMMF",
    "NoRISQoS",
    "NoRISRate",
    "NonlinearMMF",
    "NonlinearQoS",
    "NonlinearRate",
    "QoS2MMF",
    "RandomRISMMF",
    "RandomRISQoS",
    "RandomRISRate",
    "SDRStart",
    "sdr_power_bound",
]
