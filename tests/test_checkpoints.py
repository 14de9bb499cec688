"""Checkpoints of fracture problems."""

import os

from mpi4py import MPI

import numpy as np
import pytest
from cracked import at_rest, in_motion, pull_for
from helpers import COMM, ROOT, gather

STORED = ROOT / "tests" / "reference" / "fracture_format_1.checkpoint"


def test_a_run_goes_on_with_other_ranks_as_the_unbroken_one_does(folder):
    (problem, pull), path = in_motion(), folder / "run"
    pull_for(problem, pull, 245)
    problem.save(path)
    saved = problem.energies()
    pull_for(problem, pull, 60)
    assert problem.model.dissipated > saved.dissipated + 0.1 > 0.2
    comm = COMM.Split(COMM.rank // 2)  # Three ranks become two and one.
    resumed, pull = in_motion(comm=comm)
    pull_for(resumed, pull, 400, speed=0.5)  # What the model held before does not count.
    resumed.load(path)
    assert resumed.energies() == pytest.approx(saved, rel=1e-10)
    pull_for(resumed, pull, 60)
    assert resumed.energies() == pytest.approx(problem.energies(), rel=1e-8)
    assert np.abs(gather(resumed.model.damage()) - gather(problem.model.damage())).max() < 1e-7


def test_an_equilibrium_is_saved_for_either_kind_of_problem(folder):
    (problem, pull), (resumed, other), (motion, third) = (
        at_rest(n=12),
        at_rest(n=12, comm=MPI.COMM_SELF),
        in_motion(n=12),
    )
    pull.value = other.value = third.value = 1.6
    problem.solve()
    problem.save(folder / "rest")
    resumed.load(folder / "rest")
    motion.load(folder / "rest")
    motion.step(20)
    expected = problem.reaction(problem.bcs[0])
    assert resumed.model.dissipated == problem.model.dissipated > 0.01
    assert resumed.reaction(resumed.bcs[0]) == pytest.approx(expected)
    assert motion.reaction(motion.bcs[0]) == pytest.approx(expected, rel=1e-3)


def test_a_file_of_the_first_format_opens():
    """It was saved after ``pull_for(*in_motion(n=8), 100)``."""
    (problem, pull), (stored, _) = in_motion(n=8), in_motion(n=8)
    stored.load(STORED)
    pull_for(problem, pull, 100)
    assert stored.t == problem.t and stored.model.dissipated > 0.1
    assert stored.energies() == pytest.approx(problem.energies(), rel=1e-6)


def test_a_file_that_is_damaged_or_of_another_model_is_refused(folder):
    (problem, pull), data, path = in_motion(n=8), STORED.read_bytes(), folder / "bad"
    pull_for(problem, pull, 30)
    before = problem.energies()
    places = [
        0,
        25,
        33,
        41,
        49,
        *np.random.default_rng(0).integers(56, len(data), 8),
        len(data) - 1,
    ]
    flipped = [data[:k] + bytes([data[k] ^ 1]) + data[k + 1 :] for k in places]
    for content in (b"", data[:30], data[: len(data) // 2], data[:-1], *flipped):
        if COMM.rank == 0:
            path.write_bytes(content)
        COMM.Barrier()
        with pytest.raises(ValueError, match="damaged"):
            problem.load(path)
    with pytest.raises(FileNotFoundError):
        problem.load(folder / "missing")
    assert problem.energies() == before
    for options, words in (
        ({"n": 9}, "another mesh"),
        ({"n": 8, "energy": 2.0}, "another material"),
    ):
        with pytest.raises(ValueError, match=words):
            in_motion(**options)[0].load(STORED)


def test_a_save_that_is_cut_off_leaves_the_earlier_one_whole(folder, monkeypatch):
    problem, pull = in_motion(n=8)
    problem.save(folder / "run")
    pull_for(problem, pull, 30)

    def fail(_):
        if COMM.rank == COMM.size - 1:
            raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="No space"):
        problem.save(folder / "run")
    problem.load(folder / "run")
    assert problem.t == 0
