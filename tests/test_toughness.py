"""Cracks against theory, handbooks and experiments, on the benchmarks' and demos' specimens."""

import cracked  # noqa: F401  (It makes those importable.)
import demo_failure_load
import demo_glass
import demo_kalthoff
import demo_panel
import handbook
import numpy as np
import pytest
import toughness
from helpers import COMM

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("kind", "cells", "dim", "poisson", "is_static"),
    [
        ("irregular", 25, 2, 0.0, False),
        ("across", 20, 2, 0.35, False),
        ("along", 20, 2, 0.374, True),
        ("along", 12, 3, 0.25, True),
    ],
)
def test_a_crack_in_a_strip_runs_at_the_fracture_energy(kind, cells, dim, poisson, is_static):
    assert 0.85 < toughness.strip(kind, cells, dim, poisson, None, is_static) < 1.2


@pytest.mark.parametrize(
    ("cells", "dim", "poisson", "strength"),
    [(16, 2, 0.0, 0.1), (16, 2, 0.3, 0.6), (5, 3, 0.2, 0.3)],
)
def test_a_bar_fails_at_its_strength(cells, dim, poisson, strength):
    assert toughness.bar("irregular", cells, dim, poisson, strength) == pytest.approx(1, abs=0.1)


def test_an_edge_crack_fails_near_the_handbooks_load():
    assert 0.9 < handbook.edge(10)["load"] < handbook.edge(16)["load"] < 1.03


def test_a_beam_follows_the_handbooks_curve():
    results = handbook.beam(12)
    assert 0.85 < results["falling, least"] < results["falling, most"] < 1.15
    assert 0.9 < results["energy per length"] < 1.2
    assert results["energies over work"] == pytest.approx(1, abs=0.03)


def test_kalthoff(folder):
    results = demo_kalthoff.main(["--size", "6e-4", f"--output={folder}"])
    assert 60 < results["angle"] < 73 and results["share with bonds"] < 0.6
    assert results["energies over work"] == pytest.approx(1, abs=0.01)
    whole = demo_kalthoff.main(["--size", "6e-4", "--all-bonds", "1", f"--output={folder}"])
    assert results["angle"] == pytest.approx(whole["angle"], abs=2)


def test_glass(folder):
    results = demo_glass.main(["--size", "6e-4", f"--output={folder}"])
    assert results["1 MPa: length"] > 0.095 and results["1 MPa: width"] < 0.004
    assert results["2.5 MPa: width"] > 0.01
    assert results["1 MPa: speed over Rayleigh's"] < results["2.5 MPa: speed over Rayleigh's"] < 1


def test_panel(folder):
    results = demo_panel.main(["--size", "14", f"--output={folder}"])
    assert results["peak load"] == pytest.approx(7200, rel=0.25)
    assert 260 < results["height at x = 100"] < 320
    assert results["energies over work"] == pytest.approx(1, abs=0.03)


def test_a_users_part(folder):
    """A bar of 2 x 1 from a gmsh file fails at its strength, and its curve is written."""
    if COMM.rank == 0:
        import gmsh

        gmsh.initialize()
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
        gmsh.model.occ.synchronize()
        for dim, tag, name in ((2, 1, "bar"), (1, 4, "left"), (1, 2, "right")):
            gmsh.model.addPhysicalGroup(dim, [tag], name=name)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.08)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(folder / "bar.msh"))
        gmsh.finalize()
    COMM.Barrier()
    flags = "--fixed left --pulled right --pull 5 0 --young 1 --poisson 0"
    flags += " --fracture-energy 1 --strength 0.5 --steps 40"
    results = demo_failure_load.main(
        [str(folder / "bar.msh"), *flags.split(), f"--output={folder}"]
    )
    COMM.Barrier()
    curve = np.genfromtxt(folder / "failure_load.csv", delimiter=",", names=True)
    assert curve["load"].max() == pytest.approx(results["peak load"]) == pytest.approx(0.5, rel=0.1)
    assert curve["load"][1] == pytest.approx(5 / 40 / 2) and curve["load"][-1] < 0.05
