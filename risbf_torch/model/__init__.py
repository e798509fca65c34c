"""What users hold: channels, scenarios and solutions, with their metrics and units."""

from risbf_torch.model import registration as registration
