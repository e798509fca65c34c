"""Paper mode says so when it returns the phases that it began with."""

import warnings

import pytest
import torch
from support import gaussian

import risbf_torch as rb
from risbf_torch import baselines, io

CHANNELS = rb.Scenario().sample(8, seed=1)


@pytest.mark.parametrize(("family", "value"), [(rb.AMBF, 100.0), (rb.APSA, 1.0)])
def test_unmoved_phases_have_stalled_and_still_count_as_solved(family, value, tmp_path):
    with pytest.warns(rb.SolverWarning, match=r"\d of 8 instances have STALLED") as caught:
        found = family.paper()(CHANNELS, value)
    is_unmoved = (found.reflection - baselines.RandomRISMMF()(CHANNELS, 1.0).reflection).abs().amax(-1) < 1e-3
    assert len(caught) == 1
    assert torch.equal(found.status == rb.Status.STALLED, is_unmoved)
    assert found.solved.all()
    for name in ("a.npz", "a.mat"):
        io.save_solution(tmp_path / name, found)
        assert torch.equal(io.load_solution(tmp_path / name).status, found.status)


def test_phases_that_move_or_were_not_to_move_have_not():
    channels, fixed = gaussian(), torch.ones(6) + 0j
    with warnings.catch_warnings(action="error"):
        answers = [
            rb.APSA.paper()(CHANNELS[:2], 0.01, 10.0),
            rb.APSA.paper()(channels, 1.0, reflection=fixed),
            rb.APSA.paper(max_steps=0)(channels, 1.0),
            rb.AMBF.paper(max_rounds=0)(channels, 1.0),
            rb.AMBF.paper()(channels.replace(bs_ris=None, ris_user=None), 1.0),
        ]
    assert all((found.status == rb.Status.CONVERGED).all() for found in answers)


def test_stored_statuses_keep_their_numbers():
    names = "CONVERGED ITERATION_LIMIT INFEASIBLE NON_FINITE NO_PATH SOLVER_FAILED NO_USER"
    assert [rb.Status(number).name for number in range(7)] == names.split()
