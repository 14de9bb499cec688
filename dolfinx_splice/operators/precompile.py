"""Fill numba's cache with all loops, as the Docker image does when it is built."""

from ..parallel.boundary import exercise_search
from .cells.assembler import exercise_cells
from .facets.quadratic import exercise_quadratic
from .warmup import EXERCISE_ESTIMATOR, EXERCISE_ROWS, EXERCISE_SPLINES, exercise_sparse

if __name__ == "__main__":
    for exercises in (EXERCISE_ROWS, EXERCISE_ESTIMATOR, EXERCISE_SPLINES):
        for exercise in exercises.values():
            exercise()
    exercise_sparse()
    exercise_search()
    exercise_quadratic()
    exercise_cells()
