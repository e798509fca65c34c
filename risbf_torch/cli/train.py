"""`risbf train`."""

import argparse
import dataclasses
import json
import sys

from risbf_torch.cli import common
from risbf_torch.io.config import shipped_configs
from risbf_torch.io.config_errors import in_plain_words

DESCRIPTION = """\
Train the step sizes and penalty weights of an unrolled solver.

These values form its schedule. A run writes the best schedule (best.json),
a checkpoint (last.ckpt) and TensorBoard logs. Run the same command again to
carry on a stopped run. Any key of the config can also be given as a flag.

Examples:

  risbf train quick
  risbf train quick --model.layers=12 --trainer.max_epochs=3 --output runs/deeper
  risbf train quick --channels mine.mat --output runs/mine
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s CONFIG [flags]"
    add = parser.add_argument
    shipped = ", ".join(shipped_configs("train"))
    add("config", metavar="CONFIG", help=f"a YAML file, or a shipped config. Start with quick. There are: {shipped}")
    add("--output", metavar="DIR", help="the run's folder (default: runs/CONFIG)")
    add(
        "--channels",
        dest="file",
        metavar="FILE",
        help="train on these channels, or on a solved set, instead of simulated ones",
    )
    common.add_source_arguments(parser)


def run(options: argparse.Namespace) -> None:
    from risbf_torch.training.process import TERMINATED
    from risbf_torch.training.run import train

    source = common.source_of(options)
    overrides = options.overrides
    if source.files():
        source._opened().rows(range(1))  # so that a fault in the files is not wrapped in the parser's words
        overrides = [*overrides, f"--data.source={json.dumps(dataclasses.asdict(source))}"]
    elif any(vars(source).values()):
        raise ValueError("there are options for reading channels, but no file is named; see --channels")
    try:
        best = train(options.config, options.output, overrides)
    except (argparse.ArgumentError, ValueError) as error:
        raise ValueError(in_plain_words(error)) from error
    except (KeyboardInterrupt, SystemExit) as stop:
        if getattr(stop, "code", TERMINATED) == TERMINATED:
            print("Stopped. Run the same command again to carry on from the last whole epoch.", file=sys.stderr)
        raise
    if best:
        config = json.loads(best.read_text())["config"]
        if validated := config.get("best"):
            print(f"Best on validation: {validated['gain_db']:+.3f} dB over the starting schedule. Wrote {best}")
        else:
            print(f"There was no validation, so the last schedule is kept. Wrote {best}")
        problem = config["model"]["problem"]
        if config["model"].get("tracks"):
            family = {"qos": "AMBF", "mmf": "APSA", "rate": "RateLayers"}[problem]
            print(f"Track with it: rb.Tracker(rb.{family}.pretrained({str(best)!r}))")
        else:
            print(f"Solve with it: risbf solve --problem {problem} --checkpoint {common.quoted(best)}")
        print(f"See its charts: tensorboard --logdir {common.quoted(best.parent)}")
