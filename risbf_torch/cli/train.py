"""Train unrolled layers. Any other flag is LightningCLI's, as --model.layers=12 or --trainer.devices=2."""

import argparse
import dataclasses
import json

from risbf_torch.cli import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", help="a YAML file, or a shipped config such as `quick`")
    parser.add_argument("--output", metavar="DIR", help="default runs/<config>; a run found there is carried on")
    parser.add_argument("--channels", dest="file", metavar="FILE", help="train on these channels, not on drawn ones")
    common.add_source_arguments(parser)


def run(options: argparse.Namespace) -> None:
    from risbf_torch.training.run import train

    source = common.source_of(options)
    overrides = options.overrides
    if source.files():
        source.read()  # a fault in the files shows here in its own words, and not wrapped in the parser's
        overrides = [*overrides, f"--data.source={json.dumps(dataclasses.asdict(source))}"]
    elif any(vars(source).values()):
        raise ValueError("there are options for reading channels, but no file is named; see --channels")
    if best := train(options.config, options.output, overrides):
        if validated := json.loads(best.read_text())["config"].get("best"):
            print(f"Best on validation: {validated['gain_db']:+.3f} dB over the starting schedule. Wrote {best}")
        else:
            print(f"There was no validation, so the last schedule is kept. Wrote {best}")
        print(f"Look at it with: tensorboard --logdir {best.parent}")
