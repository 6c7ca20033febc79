"""Errors that are reported to the user. They are not faults in the code."""


class HpcsimError(Exception):
    """A failure whose message is complete without a traceback. All ranks raise it together."""


class InputError(HpcsimError):
    """A mistake in a case or on the command line: the key, the cause and the fix."""

    def __init__(self, key: str, cause: str, fix: str) -> None:
        super().__init__(key, cause, fix)
        self.key, self.cause, self.fix = key, cause, fix

    def __str__(self) -> str:
        return f"{self.key}: {self.cause}. {self.fix}"


def cause_and_fix(error: Exception) -> tuple[str, str]:
    """Return the cause and the fix from a validator's ValueError, which reads "cause. Fix."."""
    cause, _, fix = str(error).rpartition(". ")
    return cause, fix
