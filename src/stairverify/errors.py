"""The exceptions that stairverify raises on purpose."""


class StairverifyError(Exception):
    """Base class: the message names the cause and is fit to show to a user."""


class InputError(StairverifyError, ValueError):
    """An argument or a file cannot be used."""


class SolverError(StairverifyError, RuntimeError):
    """A solver is missing, is not licensed for the model, or failed."""


class ProofError(SolverError):
    """A step of a proof is malformed, or a real input contradicts its result."""
