"""Warnings and exceptions of the package."""


class SpliceWarning(UserWarning):
    """A set-up that is legal, but probably not what was meant."""


class AccuracyWarning(SpliceWarning):
    """The nonlocal rows may be less accurate than ``tol``."""


class IllPosedError(ValueError, RuntimeError):
    """A problem that cannot be solved, because it is singular or its data is not finite."""


class MismatchError(ValueError, NotImplementedError):
    """A kernel or method that does not go with the function space it was given."""
