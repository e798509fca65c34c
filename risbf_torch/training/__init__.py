"""Training the unrolled layers with Lightning."""

from risbf_torch.training.callbacks import KeepBest, LogPictures
from risbf_torch.training.data import ChannelData, Family
from risbf_torch.training.module import ScheduleLearner

__all__ = ["ChannelData", "Family", "KeepBest", "LogPictures", "ScheduleLearner"]
