"""Fill numba's cache with all loops, as the Docker image does when it is built."""

import itertools

from ..parallel.boundary import exercise_search
from .cells.assembler import exercise_cells
from .facets.quadratic import exercise_quadratic
from .warmup import EXERCISE_ESTIMATOR, EXERCISE_SPLINES, EXERCISES_OF_ROWS

if __name__ == "__main__":
    for exercises in (EXERCISE_ESTIMATOR, EXERCISE_SPLINES):
        for exercise in exercises.values():
            exercise()
    for part in itertools.chain(*EXERCISES_OF_ROWS.values()):
        part()
    exercise_search()
    exercise_quadratic()
    exercise_cells()
