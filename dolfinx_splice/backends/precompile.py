"""Fill numba's cache with all loops, as the Docker image does when it is built."""

from ..geometry.boundary import exercise_search
from ..la.compiling import exercise_sparse
from .cells.assembler import exercise_cells
from .facets.quadratic import exercise_quadratic
from .facets.warmup import EXERCISE_ESTIMATOR, EXERCISE_ROWS
from .fft.projection import exercise_splines
from .flux.product import exercise_product

if __name__ == "__main__":
    for exercise in (*EXERCISE_ROWS.values(), *EXERCISE_ESTIMATOR.values()):
        exercise()
    exercise_sparse()
    exercise_splines()
    exercise_search()
    exercise_quadratic()
    exercise_cells()
    exercise_product()
