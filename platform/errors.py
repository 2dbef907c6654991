"""Errors whose message is meant for the user."""


class PwavedbError(Exception):
    """Something was refused. The message names the cause and, where there is one, the way out."""


class UsageError(PwavedbError):
    """Options that contradict each other, whatever the study holds."""


class NothingChosenError(UsageError):
    """The first choice is still to be made. A page asks for it, and does not warn."""


class OneVisitError(PwavedbError):
    """The analysis needs several visits, and these patients have had one."""


class NoExerciseTestsError(PwavedbError):
    """The analysis needs exercise tests, and these patients have none."""


class InputError(PwavedbError):
    """A file cannot be read as it is."""


class StudyError(PwavedbError):
    """The study file cannot be opened or changed."""


class StudyBusyError(StudyError):
    """Another process held the study file for longer than the wait allows."""


class DiskFullError(StudyError):
    """A write failed for want of room. `cause` is the system's own words for it."""

    def __init__(self, message: str, cause: str = "") -> None:
        super().__init__(message)
        self.cause = cause


class StudyDamagedError(StudyError):
    """A block of the study file does not match DuckDB's checksum."""
