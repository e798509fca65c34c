"""Make the shipped schedules from their configs.

python train/checkpoints.py [NAME ...]      for example apsa-accelerated; by default all
"""

import shutil
import sys
from pathlib import Path

from risbf_torch.training.run import train

ROOT = Path(__file__).parents[1]
NAMES = sorted(path.stem for path in (ROOT / "configs" / "train").glob("*.yaml") if path.stem != "quick")
"""`quick` is the example that the manual trains, and is not shipped as a schedule."""

if __name__ == "__main__":
    for name in sys.argv[1:] or NAMES:
        if best := train(str(ROOT / "configs" / "train" / f"{name}.yaml")):
            shutil.copyfile(best, ROOT / "checkpoints" / f"{name}.json")
