"""Make the shipped schedules from their configs.

python train/checkpoints.py [NAME ...]      for example apsa-accelerated; by default all
"""

import shutil
import sys
from pathlib import Path

from risbf_torch.training.run import train

ROOT = Path(__file__).parents[1]
NAMES = sorted(path.stem for path in (ROOT / "checkpoints").glob("*.json"))

if __name__ == "__main__":
    for name in sys.argv[1:] or NAMES:
        if best := train(str(ROOT / "configs" / "train" / f"{name}.yaml")):
            shutil.copyfile(best, ROOT / "checkpoints" / f"{name}.json")
