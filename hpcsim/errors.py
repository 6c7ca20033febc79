"""The errors that a user is meant to read, as opposed to faults in the code."""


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
    """Split a ValueError of a validator, which reads "the cause. The fix."."""
    cause, _, fix = str(error).rpartition(". ")
    return cause, fix
