"""Features that are each tested elsewhere, in pairs that take code of their own."""

import lightning
import pytest
import torch
from support import SURFACES, assert_slope_matches_finite_differences, gaussian, layer_by_layer, phases

import risbf_torch as rb
from risbf_torch import baselines, training
from risbf_torch.cli import main
from risbf_torch.engine.kernels import backend, simd, trust
from risbf_torch.engine.kernels.targets import cpu
from risbf_torch.engine.kernels.twins.accelerated import accelerated_kernel

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
SMALL = ["--count=4", "--antennas=4", "--elements=4"]


@pytest.mark.parametrize(("outage", "rtol"), [(None, 0.02), (0.05, 0.1)])
def test_a_utilitys_gradient_in_the_error(outage, rtol):
    solver = rb.JointUtility(rb.utilities.alpha_fairness, outage=outage, tolerance=1e-8)

    def value(shift):
        return solver(gaussian(1).replace(error_variance=0.01 * shift.exp()), 5.0).objective.sum()

    assert_slope_matches_finite_differences(value, rtol, step=0.05)


def test_gradient_steps_on_an_estimate_under_limits_come_near_the_optimums_slope():
    def value(solver, error):
        return (
            solver(gaussian().replace(error_variance=error), 5.0, limits=rb.Limits(antenna=1.0)).objective.log().sum()
        )

    error, joint = torch.tensor(0.05, requires_grad=True), rb.JointMMF(tolerance=1e-8)
    value(rb.APSA.pretrained(gradient_steps=8).requires_grad_(False), error).backward()
    expected = (value(joint, 0.051) - value(joint, 0.049)) / 0.002
    assert error.grad.item() == pytest.approx(expected.item(), rel=0.1)


def test_gradient_steps_under_limits_and_a_fixed_reflection():
    solver = rb.JointMMF(gradient_steps=40, tolerance=1e-9)

    def value(shift):
        reflection = phases(6) * (1j * shift).exp()
        return solver(gaussian(), 5.0, reflection=reflection, limits=rb.Limits(antenna=1.5)).sinr.log().sum()

    assert_slope_matches_finite_differences(value, 0.05, step=1e-2)


def test_the_layers_for_a_large_group_carry_on_from_other_beamformers():
    channels, layers = gaussian(2, groups=(0,) * 100), rb.APSA.unrolled(3).requires_grad_(False)
    better = rb.JointMMF()(channels, 5.0)
    state = layers.init(channels, 5.0).replace(reflection=better.reflection, precoder=better.precoder)
    torch.testing.assert_close(layer_by_layer(layers, state).objective, better.objective, rtol=0.01, atol=0)


@pytest.mark.parametrize("name", ["practical", "connected"])
def test_random_phases_give_way_to_a_start_on_any_surface(name):
    best = rb.JointMMF(surface=SURFACES[name])(gaussian(), 5.0)
    found = baselines.RandomRISMMF(surface=SURFACES[name])(gaussian(), 5.0, start=best.reflection)
    torch.testing.assert_close(found.reflection, best.reflection)


def test_an_amplifying_surface_with_few_values_ends_on_them_under_limits():
    class Switched(rb.surfaces.Active):
        def choices(self, reflection):
            return reflection.new_tensor([0.5, -0.5]).expand(*reflection.shape, 2)

    found = rb.JointMMF(surface=Switched(0.1))(gaussian(), 20.0, limits=rb.Limits(antenna=1.0))
    assert found.solved.all()
    torch.testing.assert_close(found.reflection**2, torch.full_like(found.reflection, 0.25))


def test_the_bands_kernel_passes_its_trial():
    sizes = simd.Sizes(3, 2, 4, 6, 1, torch.cfloat, band=2)
    assert trust.mismatch(backend.Kernels(cpu), accelerated_kernel, sizes, torch.device("cpu")) < 1e-3


def test_a_mixture_of_models_trains_and_is_tested():
    family = training.Family(elements=[9], antennas=[4], surface=["practical"], antenna_limit=[1.5], needed_power=True)
    data = training.ChannelData([family], batch_size=16, batches_per_epoch=15, validation_batches=2)
    learner, trainer = training.ScheduleLearner("mmf", layers=3), lightning.Trainer(max_epochs=1, **QUIET)
    trainer.fit(learner, data)
    assert trainer.test(learner, data, verbose=False)[0]["test/gain_db"] > 0


def test_a_learners_surface_is_in_its_checkpoint(tmp_path):
    learner = training.ScheduleLearner("mmf", layers=2, options={"surface": rb.surfaces.Practical(least=0.4)})
    trainer = lightning.Trainer(max_steps=1, limit_val_batches=0, **QUIET)
    trainer.fit(learner, training.ChannelData(batch_size=2))
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    restored = training.ScheduleLearner.load_from_checkpoint(tmp_path / "a.ckpt").solver
    assert restored.surface.least == 0.4
    assert "Practical" in repr(restored)


def test_a_set_under_limits_is_inspected_and_refuses_other_limits(tmp_path, capsys):
    command = ["solve", *SMALL, "--problem=mmf", f"--output={tmp_path}/set/"]
    assert main([*command, "--antenna-power=0.002"]) == 0
    assert main(["inspect", str(tmp_path / "set")]) == 0
    assert "4 in 1 part" in capsys.readouterr().out
    assert main([*command, "--antenna-power=0.003"]) == 1
    assert "limits" in capsys.readouterr().err


def test_the_command_solves_a_utility_with_an_outage(tmp_path, capsys):
    flags = ["--problem=fairness", "--error-db=-15", "--outage=0.05", f"--output={tmp_path / 'a.npz'}"]
    assert main(["solve", *SMALL, *flags]) == 0
    assert "4 of 4" in capsys.readouterr().out
    assert main(["inspect", str(tmp_path / "a.npz")]) == 0
    assert "the utility alpha_fairness" in capsys.readouterr().out


@pytest.mark.parametrize(("flag", "cause"), [("--count=many", "invalid int"), ("--cuont=1", "unrecognised")])
def test_a_mistyped_flag_gets_one_line(flag, cause, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["solve", flag])
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
