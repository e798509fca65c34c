"""Training the unrolled layers with Lightning."""

from risbf_torch.training.callbacks import KeepBest, LogPictures
from risbf_torch.training.data import Batch, ChannelData, Family, ModelBatch
from risbf_torch.training.module import ScheduleLearner
from risbf_torch.training.tuning import tune

__all__ = ["Batch", "ChannelData", "Family", "KeepBest", "LogPictures", "ModelBatch", "ScheduleLearner", "tune"]
