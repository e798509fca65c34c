"""Max-min fairness by bisection, around each kind of least-power solver."""

import pytest
import torch
from support import bands, gaussian, mimo

import risbf_torch as rb
from risbf_torch.baselines import NoRISMMF, NoRISQoS, QoS2MMF


def test_each_band_keeps_one_surface_and_ignores_its_neighbours():
    channels, solver = bands(3, 2), QoS2MMF(rb.JointQoS(shared_surface=True))
    found = solver(channels, 1.0)
    assert torch.equal(found.reflection[:, 0], found.reflection[:, 1])
    for index in range(3):
        torch.testing.assert_close(solver(channels[index], 1.0).objective, found.objective[index])
    direct = rb.JointMMF(shared_surface=True)(channels, 1.0)
    assert rb.to_db(direct.objective / found.objective).mean(-1).abs().max() < 0.1


def test_around_no_surface_it_finds_the_max_min_precoder_of_the_direct_path():
    channels = gaussian(groups=(0, 1, 2))
    found = QoS2MMF(NoRISQoS(), steps=14)(channels, 1.0)
    assert not found.reflection.any()
    exact = rb.JointMMF()(channels, 1.0, reflection=found.reflection)
    torch.testing.assert_close(found.objective, exact.objective, rtol=2e-3, atol=0)
    fixed = torch.full((6,), 0.5 + 0j, dtype=torch.cdouble)
    assert (QoS2MMF(NoRISQoS(), steps=1)(channels, 1.0, reflection=fixed).reflection == fixed).all()
    assert (found.objective >= 0.998 * NoRISMMF()(channels, 1.0).objective).all()


def test_around_a_joint_solver_the_objective_has_the_max_min_gradient():
    def slope(solver):
        gain, channels = torch.ones(3, 1, 1, dtype=torch.double, requires_grad=True), gaussian(groups=(0, 1))
        found = solver(channels.replace(direct=channels.direct * gain), 1.0)
        return torch.autograd.grad(found.objective.sum(), gain)[0]

    torch.testing.assert_close(slope(QoS2MMF(rb.JointQoS(), steps=14)), slope(rb.JointMMF()), rtol=0.01, atol=0)


def test_bad_instances_are_flagged_and_spare_the_others():
    channels, solver = gaussian(), QoS2MMF(rb.JointQoS(), steps=4)
    direct, ris_user = channels.direct.clone(), channels.ris_user.clone()
    direct[0, 0, 0], direct[1, 2], ris_user[1, 2] = torch.nan, 0, 0
    with pytest.warns(rb.SolverWarning):
        found = solver(channels.replace(direct=direct, ris_user=ris_user), 1.0, trace=True)
    assert found.status[:2].tolist() == [rb.Status.NON_FINITE, rb.Status.NO_PATH]
    assert not found.precoder[:2].any()
    assert found.trace["objective"].isnan().all(-1).tolist() == [True, True, False]
    torch.testing.assert_close(found.objective[2], solver(channels[2], 1.0).objective)


def test_users_with_several_antennas_are_refused():
    with pytest.raises(ValueError, match=r"need a joint solver .* not QoS2MMF"):
        QoS2MMF(rb.JointQoS())(mimo(), 1.0)
