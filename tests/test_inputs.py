"""Inputs are read as they are meant, and nothing is stale."""

import dataclasses
import math

import numpy as np
import pytest
import ufl
from basix.ufl import mixed_element
from dolfinx import fem
from helpers import (
    LU,
    arguments,
    box,
    everywhere,
    fix,
    grid,
    inclusion,
    interpolate,
    linear_problem,
    load,
    mass,
    max_error,
    outside,
    space,
    stiffness,
    unit_square,
)

import dolfinx_splice as ds
from dolfinx_splice.la import capacity
from dolfinx_splice.la.cached_value import Snapshot


@pytest.mark.parametrize("blocked", [False, True])
def test_one_field_of_a_function(blocked):
    V, kernel, region, bcs = unit_square()
    element = ("Lagrange", 1, (2,)) if blocked else mixed_element([V.ufl_element()] * 2)
    z, a = fem.Function(fem.functionspace(V.mesh, element)), ds.splice(stiffness(V), kernel, region)
    z.x.array[:] = 7.0
    z.sub(1).interpolate(lambda x: np.sin(3 * x[0]))
    expected = ds.assemble_vector(a.action(interpolate(V, lambda x: np.sin(3 * x[0]))))
    for w in (z.sub(1), z.sub(1).collapse()):
        assert (ds.assemble_vector(a.action(w)) - expected).norm() < 1e-13
    u, exact = z.sub(1), linear_problem(a, load(V), bcs).solve()
    for problem in (
        linear_problem(a, load(V), bcs, u=u),
        ds.NonlinearProblem(a.action(u) - load(V), u, bcs=bcs, petsc_options_prefix="n_"),
    ):
        z.x.array[:] = 7.0
        problem.solve()
        assert max_error(interpolate(V, u), exact) < 1e-8
        assert max_error(interpolate(V, z.sub(0)), lambda x: 7 + 0 * x[0]) < 1e-14


@dataclasses.dataclass
class Decay:
    width: float

    def __call__(self, r):
        return np.exp(-0.5 * (r / self.width) ** 2)


def test_snapshots_of_a_large_array_keep_the_values_of_their_own_time():
    x = np.zeros(200_000)
    first, twin = Snapshot([x]), Snapshot([x])
    x[-1] = 1.0
    later, head = Snapshot([x]), Snapshot([x[:-1]])
    assert [one.matches([x]) for one in (first, twin, later, head)] == [False, False, True, False]
    x[-1] = 0.0
    assert [one.matches([x]) for one in (first, twin, later)] == [True, True, False]


def test_a_profile_counts_by_its_values():
    V, _, region, bcs = unit_square()
    profile = Decay(1.0)
    kernel = ds.RadialKernel(profile, 0.15)
    problem = linear_problem(ds.splice(stiffness(V), kernel, region), load(V), bcs)
    for profile.width in (0.03, 0.1):
        fixed = ds.GaussianKernel(profile.width, 0.15)
        A, B = (ds.assemble_nonlocal_matrix(V, k) for k in (kernel, fixed))
        assert (A - B).norm() < 1e-10 * B.norm()
        expected = linear_problem(ds.splice(stiffness(V), fixed, region), load(V), bcs).solve()
        assert max_error(problem.solve(), expected) < 1e-10
    A, B = (
        ds.assemble_nonlocal_matrix(V, ds.RadialKernel(cone, 0.15))
        for cone in (np.polynomial.Polynomial([1, -5]), lambda r: 1 - 5 * r)
    )
    assert (A - B).norm() < 1e-10 * B.norm()


def test_an_interior_region_keeps_its_distance_when_the_mesh_moves():
    V, kernel = box(16), ds.ConstantKernel(0.3)
    region = ds.NonlocalRegion.interior(V, kernel)
    problem = linear_problem(
        ds.splice(stiffness(V), kernel, region), load(V, 0), [fix(V, everywhere)]
    )
    for factor, size in ((0.5, 25), (4.0, 121)):
        V.mesh.geometry.x[:] *= factor
        assert max_error(problem.solve(), everywhere) < 1e-12
        assert region.size == ds.NonlocalRegion.interior(V, kernel).size == size


def wrap(V, kernel, marker, integrand):
    u, v = arguments(V)
    form = integrand(u, v, ufl.SpatialCoordinate(V.mesh)) * ufl.dx
    return ds.splice(form, kernel, ds.NonlocalRegion(V, marker))


def flux(u, v):
    return ufl.inner(ufl.grad(u), ufl.grad(v))


@pytest.mark.parametrize(
    ("kernel", "marker", "integrand"),
    [
        (
            ds.ConstantKernel(0.2),
            inclusion,
            lambda u, v, x: ufl.conditional(x[0] > 0.7, 9, 1) * flux(u, v),
        ),
        (
            ds.ConstantKernel(0.2),
            inclusion,
            lambda u, v, x: flux(u, v) + ufl.max_value(x[0] - 0.7, 0) * u * v,
        ),
        (ds.GaussianKernel(0.1, 0.2, normalize=False), everywhere, lambda u, v, x: flux(u, v)),
        (ds.FractionalKernel(0.5, math.inf), everywhere, lambda u, v, x: flux(u, v)),
    ],
)
def test_no_false_alarm(kernel, marker, integrand, recwarn):
    x, cells = grid(16, jitter=0.25)
    V = space(x * np.abs(x).max(axis=1, keepdims=True), cells)
    ds.assemble_matrix(wrap(V, kernel, marker, integrand), [fix(V)])
    assert not recwarn.list


def test_messages_name_the_way_out():
    with pytest.raises(TypeError, match=r"one argument.*weight="):
        ds.RadialKernel(lambda x, y: x - y, 0.2)


@pytest.mark.parametrize(
    ("line", "folder_name", "names"),
    [
        ("0::/slurm/job/task", "slurm/job", ("memory.max", "memory.current")),
        (
            "4:memory:/slurm/job",
            "memory/slurm/job",
            ("memory.limit_in_bytes", "memory.usage_in_bytes"),
        ),
    ],
)
def test_the_memory_check_reads_the_jobs_cgroup(line, folder_name, names, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(line + "\n")
    (tmp_path / folder_name).mkdir(parents=True)
    for name, value in zip(names, (5000, 1000), strict=True):
        (tmp_path / folder_name / name).write_text(f"{value}\n")
    monkeypatch.setattr(capacity, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(capacity, "_CGROUPS", tmp_path)
    assert capacity.available_memory() == 4000


class Setting:
    """The data of one kind of problem, and ways to change it."""

    def __init__(self, kind):
        self.kind, self.centre = kind, 0.0
        self.V = V = box(12, jitter=0.15, half=1.5, degree=int(kind != "p0p1"))
        self.kappa, self.g = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 0.5)
        self.reaction = interpolate(V, everywhere)
        self.rim = fem.locate_dofs_geometrical(V, outside)
        self.region = ds.NonlocalRegion(V, self.marker)
        self.collar = np.flatnonzero(np.isin(V.dofmap.list[:, 0], self.rim))

    def marker(self, x):
        return np.hypot(x[0] - self.centre, x[1]) < 0.45

    def create(self, region, options):
        V, (u, v) = self.V, arguments(self.V)
        bcs = [fem.dirichletbc(self.g, self.rim, V)]
        s = ds.splice(stiffness(V), ds.FractionalKernel(0.25, 0.3), region)
        a, L = self.kappa * s + self.reaction * u * v * ufl.dx, load(V)
        common = {"petsc_options_prefix": "s_", "petsc_options": options}
        if self.kind == "linear":
            return ds.LinearProblem(a, L, bcs=bcs, **common)
        if self.kind == "nonlinear":
            w = fem.Function(V)
            return ds.NonlinearProblem(a.action(w) + w**3 * v * ufl.dx - L, w, bcs=bcs, **common)
        if self.kind == "optimization":
            return ds.OptimizationProblem(a, L, bcs=bcs, petsc_options_prefix="s_")
        coupling = ds.P0P1Coupling(region, self.collar)
        W = coupling.local_space
        return ds.P0P1Problem(
            coupling, (a, stiffness(W) + mass(W)), (L, load(W)), bcs=bcs, **common
        )

    def change(self, rng, problem):
        choice, value = rng.integers(7), rng.uniform(0.5, 2)
        if choice == 0:
            self.kappa.value = value
        elif choice == 1:
            self.reaction.interpolate(lambda x: value + x[0] ** 2)
        elif choice == 2:
            self.g.value = value
        elif choice == 3 and self.kind != "p0p1":
            self.centre = value / 3 - 0.4
            self.region.update(self.marker)
        elif choice in (3, 4):
            self.V.mesh.geometry.x[:] *= value**0.2
        else:  # An error, between two other changes, that the user mends.
            self.change(rng, problem)
            data = [self.kappa.value, self.g.value, self.reaction.x.array][rng.integers(3)]
            before, data[...] = data.copy(), np.nan
            with pytest.raises(ValueError, match="NaN"):
                problem.solve()
            data[...] = before


@pytest.mark.parametrize("kind", ["linear", "nonlinear", "optimization", "p0p1"])
@pytest.mark.parametrize("seed", range(2))
def test_any_sequence_of_changes_gives_what_a_fresh_problem_does(kind, seed):
    rng, setting = np.random.default_rng(seed), Setting(kind)
    problem = setting.create(setting.region, LU if seed else None)
    for _ in range(7):
        setting.change(rng, problem)
        marks = setting.region.indicator().x.array
        twin = ds.NonlocalRegion(setting.V, lambda x, marks=marks: marks[: x.shape[1]] > 0)
        found, expected = (p.solve() for p in (problem, setting.create(twin, LU)))
        if kind == "p0p1":
            found, expected = found[0], expected[0]
        assert max_error(found, expected) < 1e-6


def test_p0p1_refuses_a_move_that_changes_its_triangles():
    setting = Setting("p0p1")
    problem = setting.create(setting.region, None)
    problem.solve()
    setting.V.mesh.geometry.x[:, 0] *= 3
    with pytest.raises(ValueError, match="new P0P1Coupling"):
        problem.solve()
