"""Each demo at a small size, with its numbers."""

import importlib
import sys

import pytest
from helpers import ROOT

from dolfinx_splice import compat

sys.path.insert(0, str(ROOT / "demos"))


@pytest.fixture
def run(folder):
    def run(name, flags=""):
        results = importlib.import_module(f"demo_{name}").main(
            [*flags.split(), f"--output={folder}"]
        )
        importlib.import_module("support").COMM.Barrier()
        assert list(folder.glob(f"{name}*"))
        return results

    return run


def test_heat(run):
    """The regions differ little from the fully nonlocal model, and the FFT not at all."""
    flags = "--cells 24 --steps 3 --region "
    full = run("heat", flags + "full")
    assert run("heat", flags + "full --matrix-free")["norm"] == pytest.approx(
        full["norm"], rel=1e-5
    )
    for name in ("window", "layer", "annulus"):
        results = run("heat", flags + name)
        assert results["norm"] == pytest.approx(full["norm"], rel=0.01)
        assert results["nonlocal"] < 0.7 * full["nonlocal"]
        assert results["iterations"] <= 30


def test_heat_takes_petsc_options_from_the_command_line(run, monkeypatch):
    flags = "--cells 24 --steps 1 -heat_ksp_type preonly"
    monkeypatch.setattr("sys.argv", ["demo_heat.py", *flags.split()])
    assert run("heat", flags)["iterations"] == 1


def test_structure(run):
    results = run("structure")
    assert (results["local row"], results["nonlocal row"]) == (3, 7)
    assert results["left-right"] == 3 * 15  # Hats interact up to a horizon and a cell apart.


def test_patch_1d(run):
    results = run("patch_1d")
    assert max(value for name, value in results.items() if name.startswith("P1")) < 1e-10
    for name in ("left-right", "inclusion"):
        assert results[f"P0, quadratic, {name}"] < results["P0, quadratic, fully nonlocal"]


def test_patch_2d(run):
    results = run("patch_2d", "--p1-size 0.16 --p0-size 0.12")
    for name in ("left-right", "inclusion"):
        assert results[f"P1, {name}"] < 0.16**2 / 2
        assert results[f"P0, {name}"] < results["P0, fully nonlocal"]


def test_optimization(run):
    for name, value in run("optimization", "--size 0.2").items():
        assert value < (1e-10 if name.endswith("objective") else 1e-5)


def test_local_limit(run):
    assert list(run("local_limit", "--size 0.005").values()) == pytest.approx([1, 1], abs=0.2)


def test_jump(run):
    results = run("jump", "--size 0.025")
    assert results["P0-P1 L2"] < results["P1-P1 L2"] < 0.02
    assert results["P0-P1 dofs"] < 1e-4


def test_cylinder(run):
    results = run("cylinder", "--cells 40")
    full = results["fully nonlocal"]
    assert results["window 0.45"] < 1.02 * full < 0.1
    assert results["window 0.2"] > 1.5 * full
    assert results["automatic"] < 1.2 * full
    assert results["automatic share"] <= 0.25


def test_heat_error(run):
    results = run("heat_error", "--cells 20 --steps 8")
    assert results["layer"] < results["window"]
    assert results["layer"] == pytest.approx(results["full"], rel=0.02)
    assert results["automatic"] < 1.02 * results["layer"]
    assert results["automatic dofs"] < results["layer dofs"]


def test_fractional(run):
    results = run("fractional", "--size 0.08")
    for name in ("interval", "disc"):
        assert results[f"{name} energy"] == pytest.approx(0.5, abs=0.08)
        assert results[f"{name} L2"] == pytest.approx(0.75, abs=0.15)  # s + 1/2


def test_allen_cahn(run):
    results = run("allen_cahn", "--cells 24 --steps 8 --dt 0.5")
    assert results["Newton steps"] <= 5
    assert results["largest"] == pytest.approx(1, abs=0.1)
    assert 0.6 < results["mean square"] < 1


def test_peridynamics(run):
    results = run("peridynamics", "--cells 20")
    assert results["patch error"] < 1e-7
    assert 0.005 < results["change"] < 0.3


def test_inclusion_3d(run):
    results = run("inclusion_3d", "--size 0.25")
    assert results["local peak"] < results["peak"] < 1.6 * results["local peak"]
    assert results["heat / local"] == pytest.approx(1, abs=0.1)


def test_blob(run):
    results = run("blob", "--cells 24 --steps 20")
    assert abs(results["conservative"]) < 1e-8
    assert abs(results["row splice"]) > 0.01


def test_pulse(run):
    assert list(run("pulse", "--size 0.1 --steps 16").values()) == pytest.approx([1, 1], rel=1e-9)


def test_cahn_hilliard(run):
    results = run("cahn_hilliard", "--cells 16 --steps 8")
    assert abs(results["change of mass"]) < 1e-10
    assert results["largest change of energy"] < 0


def test_crack(run):
    results = run("crack", "--half-cells 10 --tol 1e-2")
    assert max(results["opaque imbalance"], results["free imbalance"]) < 1e-7
    assert results["opaque force"] < 0.8 * results["free force"]
    assert results["opaque opening"] > 0.8 > 0.3 > results["free opening"]


def test_karhunen_loeve(run):
    assert run("karhunen_loeve", "--cells 12 --modes 6")["eigenvalue error"] < 1e-3


def test_filter(run):
    results = run("filter", "--cells 16 --radius 0.15")
    assert results["checkerboard left"] < 0.02
    assert results["volume kept"] == pytest.approx(1, abs=0.01)
    assert results["largest density"] == pytest.approx(1, abs=1e-12)


@pytest.mark.long
def test_block(run):
    results = run("block", "--half-cells 4 --radius 0.1 --tol 1e-3")
    assert results["patch error"] < 1e-4
    assert 1.2 < results["peak / local"] < 4


def test_plate(run):
    """Kirsch's solution for an infinite plate has 3."""
    local, *spliced = run("plate", "--cells 64").values()
    assert local == pytest.approx(3, rel=0.03)
    assert spliced == sorted(spliced, reverse=True) and spliced[0] > 1.05 * local
    assert spliced[-1] == pytest.approx(local, rel=0.003)


@pytest.mark.skipif(compat.VERSION < (0, 11), reason="needs create_geometry")
def test_fisher(run):
    results = run("fisher", "--cells 40 --steps 12")
    assert results["rate"] == pytest.approx(results["its theory"], rel=0.03)
    assert results["waves across"] == pytest.approx(results["the fastest"], rel=0.15)


def test_neural_field(run):
    results = run("neural_field", "--vertices 400 --steps 30")
    assert results["bell on 1"] == pytest.approx(3.08405, rel=3e-3)
    assert results["active area"] == pytest.approx(results["its theory"], rel=0.04)


def test_inverse(run):
    results = run("inverse", "--cells 12 --iterations 25")
    assert results["Taylor order"] == pytest.approx(2, abs=0.05)
    assert results["misfit left"] < 1e-3 and results["error"] < 0.25
