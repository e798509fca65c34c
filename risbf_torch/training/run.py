"""One training run, from a config to `best.json`, on LightningCLI."""

import json
import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger

from risbf_torch.call.footprint import bytes_for, working_bytes
from risbf_torch.io.config import VERSION, find_config, read_config
from risbf_torch.schedules import checkpoint
from risbf_torch.solvers.tracker import inner_axes, solver_in
from risbf_torch.support.files import FileError, check_writable
from risbf_torch.support.memory import require_memory
from risbf_torch.training.callbacks import KeepBest, LogPictures
from risbf_torch.training.console import ShowProgress, without_lightnings_notices
from risbf_torch.training.data import ChannelData
from risbf_torch.training.module import ScheduleLearner
from risbf_torch.training.process import with_own_plugins, with_usual_signals

_TRAINER_DEFAULTS = {"max_epochs": 10, "num_sanity_val_steps": 0, "log_every_n_steps": 1, "enable_model_summary": False}

_LATER_DEFAULTS = {"user_antennas": 1, "streams": 1}
"""Options that an earlier release lacks, and whose default is not empty."""


class _Trainer(LightningCLI):
    def __init__(self, folder: Path, settings: dict[str, Any], arguments: list[str]) -> None:
        self.folder, self.settings = folder, settings
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "LightningCLI's args parameter")
            super().__init__(
                ScheduleLearner,
                ChannelData,
                args=arguments,
                run=False,
                save_config_callback=None,
                seed_everything_default=0,
                trainer_defaults=_TRAINER_DEFAULTS,
                auto_configure_optimizers=False,
                parser_kwargs={"exit_on_error": False, "allow_abbrev": False, "prog": "risbf train CONFIG"},
            )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.link_arguments("seed_everything", "model.seed")
        parser.link_arguments("seed_everything", "data.seed")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = parser.parse_args(args, parser.parse_object(self.settings))

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        callbacks = [KeepBest(self.folder / "best.json"), LogPictures()]
        if self.config.trainer.enable_checkpointing is not False:
            callbacks.append(
                ModelCheckpoint(self.folder, "last", enable_version_counter=False, save_on_train_epoch_end=True)
            )
        self.trainer_defaults = {"callbacks": callbacks if self._has_own_bar() else [*callbacks, ShowProgress()]}
        chosen: dict[str, Any] = {
            "plugins": with_own_plugins(self.config_init.trainer.plugins),
            "default_root_dir": self.config.trainer.default_root_dir or self.folder,  # where Slurm's checkpoints go
        }
        if self.config.trainer.logger is None:
            chosen["logger"] = TensorBoardLogger(
                self.folder, name="", version="", default_hp_metric=False, purge_step=self._first_step()
            )
        if self.config.trainer.accelerator in ("auto", "gpu", "mps") and MPSAccelerator.is_available():
            if self.config.trainer.accelerator == "mps":
                raise ValueError("trainer.accelerator: MPS has no float64, which the solvers need; use cpu")
            chosen["accelerator"] = "cpu"
        return super().instantiate_trainer(**chosen)

    def _first_step(self) -> int:
        """The step that the run carries on from. What a stopped run has logged from there on is taken again."""
        last = self.folder / "last.ckpt"
        return checkpoint.read_lightning(last).get("global_step", 0) if last.exists() else 0

    def _has_own_bar(self) -> bool:
        """Whether the config asks for a progress bar of Lightning's, or for none."""
        given = self.config_init.trainer.callbacks
        callbacks = given if isinstance(given, list) else [given]
        has_callback = any(isinstance(callback, ProgressBar) for callback in callbacks)
        return has_callback or self.config.trainer.enable_progress_bar is not None


@without_lightnings_notices()
def train(config: str, folder: str | Path | None = None, overrides: Sequence[str] = ()) -> Path | None:
    """Train, or carry on from `last.ckpt` in `folder` (by default `runs/<config>`). Rank 0 returns the best file.

    `config` is a YAML file or a shipped name, and `overrides` are LightningCLI flags such as `--model.layers=12`.
    """
    path = find_config(config, "train")
    folder = Path("runs", path.stem) if folder is None else Path(folder)
    cli = _Trainer(folder, _settings(path), list(overrides))
    model, data = cli.model, cli.datamodule
    if cli.config.model.solver is not None or cli.config.model.arguments is not None:
        raise ValueError(
            "model: `solver` and `arguments` cannot be set in a config. Pass them to ScheduleLearner in Python"
        )
    model.config = {"version": VERSION, **json.loads(cli.parser.dump(cli.config, format="json"), parse_constant=str)}
    model.config["trainer"] = {
        name: model.config["trainer"].get(name) for name in ("max_epochs", "max_steps", "devices")
    }
    _require_room(model, data)
    folder.mkdir(parents=True, exist_ok=True)
    check_writable(folder / "best.json", [path])
    if data.reading and cli.trainer.is_global_zero:
        print("\n".join(data.reading))

    last = folder / "last.ckpt"
    if last.exists():
        earlier = checkpoint.read_record(last, None)["config"]
        parts = ("seed_everything", "model", "data")
        if changed := [part for part in parts if not _same(earlier.get(part), model.config[part])]:
            raise FileError(f"{folder}: holds a run with other `{changed[0]}` settings; choose another --output")
    with warnings.catch_warnings(), with_usual_signals(cli.trainer):
        warnings.filterwarnings("ignore", "Checkpoint directory .* exists")
        warnings.filterwarnings("ignore", ".*LeafSpec")
        cli.trainer.fit(model, data, ckpt_path=last if last.exists() else None, weights_only=True)
    return folder / "best.json" if cli.trainer.is_global_zero else None


def _settings(path: Path) -> dict[str, Any]:
    """A config's settings, less its empty sections. The parser does not check that a section holds settings."""
    settings = read_config(path)
    for section in ("model", "data", "trainer"):
        if settings.get(section) is None:
            settings.pop(section, None)
        elif not isinstance(settings[section], dict | str):  # text names a file of settings
            raise FileError(f"{path}: {section}: expected `key: value` pairs, got {settings[section]}")
    return settings


def _require_room(model: ScheduleLearner, data: ChannelData) -> None:
    solver = solver_in(model.solver)
    loops = solver._recipe().method.loops
    if data.own is None:
        each = max(working_bytes(*sizes, loops=loops) for sizes in _largest_sizes(data))
        slots = max(family.slots or 1 for family in data.mixture)
    else:
        each, slots = bytes_for(data.own.take([0]), loops), math.prod(data.own.inner(inner_axes(model.solver)))
    keeps_layers = model.estimator == "backprop" and not solver._checkpointing
    copies = 1 + len(solver.schedule) / 2 * keeps_layers
    require_memory(data.batch_size * slots * copies * each, "a training batch")


def _largest_sizes(data: ChannelData) -> Iterator[tuple[int, int, int, int]]:
    """Users, groups, antennas and elements, for each grouping of each family."""
    for family in data.mixture:
        antennas = max(family.antennas or [family.scenario.antennas]) * len(family.scenario._access_points)
        elements = max(family.elements or [family.scenario.elements]) * len(family.scenario._surfaces)
        for groups in family.group_sizes or [list(family.scenario.group_sizes)]:
            yield sum(groups), len(groups), antennas, elements


def _same(earlier: Any, now: Any) -> bool:
    """Whether two configs agree, where an option that the earlier release did not have is unset."""
    if isinstance(earlier, list) and isinstance(now, list):
        return len(earlier) == len(now) and all(map(_same, earlier, now))
    if not (isinstance(earlier, dict) and isinstance(now, dict)):
        return earlier == now
    is_unset = all(not now[name] or now[name] == _LATER_DEFAULTS.get(name) for name in now.keys() - earlier.keys())
    return is_unset and earlier.keys() <= now.keys() and all(_same(earlier[name], now[name]) for name in earlier)
