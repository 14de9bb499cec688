"""Fill numba's cache with all loops, as the Docker image does when it is built."""

from ..parallel.boundary import exercise_search
from .cells.assembler import exercise_cells
from .facets.quadratic import exercise_quadratic
from .grid.far import exercise_splines
from .warmup import exercise_estimator, exercise_rows

if __name__ == "__main__":
    exercise_rows()
    exercise_search()
    exercise_estimator()
    exercise_quadratic()
    exercise_splines()
    exercise_cells()
