"""Fill numba's cache with the loops of fracture, as the Docker image does when it is built."""

from .warmup import exercise_forces, exercise_tracing

if __name__ == "__main__":
    exercise_tracing()
    exercise_forces(2)
    exercise_forces(3)
