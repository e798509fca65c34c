"""The kinds of gradient: how well each trains the network of examples/noisy_estimates.py, and what it costs.

python benchmarks/gradients.py [--only kinds hardware]
"""

import logging
import runpy
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from common import parts, table

import risbf_torch as rb
from risbf_torch.solvers.base import Solver

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "noisy_estimates.py"))
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
SEEDS, STEPS = 3, 100

SOLVERS = {
    "`APSA.pretrained(gradient_steps=1)`": rb.APSA.pretrained(gradient_steps=1),
    "`APSA.pretrained(gradient_steps=2)`": rb.APSA.pretrained(gradient_steps=2),
    "`JointMMF(gradient_steps=2)`": rb.JointMMF(gradient_steps=2),
    "`JointMMF(implicit_gradients=True)`": rb.JointMMF(implicit_gradients=True),
    "`APSA.pretrained()`, through all 24 layers": rb.APSA.pretrained(),
}


def gradients(solver: Solver) -> tuple[torch.Tensor, float]:
    """Each instance's gradient in its estimated cascade, and the quickest of three times for it."""
    truth, noisy = EXAMPLE["draw"](64, 0)
    times = []
    for _ in range(3):
        cascade, start = noisy.cascade.clone().requires_grad_(), time.perf_counter()
        EXAMPLE["score_db"](truth, noisy.replace(cascade=cascade), solver).backward()
        times.append(time.perf_counter() - start)
    return torch.view_as_real(cascade.grad).flatten(1), min(times) / len(truth)


def by_seed(solver: Solver, limits: rb.Limits | None, hardware: object) -> str:
    """The test's result on this hardware for each seed, of a network that is trained through the solver."""
    networks = (EXAMPLE["trained"](solver, STEPS, seed, limits, **QUIET) for seed in range(SEEDS))
    return ", ".join(f"{x:.2f}" for x in np.sort([EXAMPLE["tested"](network, hardware) for network in networks]))


def kinds() -> None:
    rows = []
    for name, solver in SOLVERS.items():
        found, seconds = gradients(solver)
        norms = found.norm(dim=1)
        results = by_seed(solver, None, EXAMPLE["IDEAL"])
        rows.append([name, f"{seconds * 1e3:.1f}", f"{norms.max() / norms.median():.0f}", results])
    table(["", "ms an instance", "largest norm over the median", "dB, by seed"], rows)
    print(f"With no network: {EXAMPLE['tested'](None, EXAMPLE['IDEAL']):.2f} dB")


def hardware() -> None:
    """Both networks are tested on the practical hardware."""
    rows = []
    for name in ("IDEAL", "PRACTICAL"):
        surface, limits = EXAMPLE[name]
        layers = rb.APSA.pretrained(surface=surface, gradient_steps=2)
        rows.append([name.lower(), by_seed(layers, limits, EXAMPLE["PRACTICAL"])])
    table(["trained through the hardware that is", "dB, by seed"], rows)
    print(f"With no network: {EXAMPLE['tested'](None, EXAMPLE['PRACTICAL']):.2f} dB")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    parts(__doc__, kinds, hardware)
