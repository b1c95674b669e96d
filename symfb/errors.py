"""The errors that users are meant to see. Each message is one line that names the cause."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, option or value cannot be used. Commands exit with status 2."""


class SettingError(InputError):
    """One named setting is impossible. A command rewords it with its own flag or key."""

    def __init__(self, setting: str, problem: str) -> None:
        super().__init__(setting, problem)
        self.setting, self.problem = setting, problem

    def __str__(self) -> str:
        return f"{self.setting} {self.problem}"


class ReadingError(InputError):
    """The controller refused a reading, and its state is as it was."""


class NoDesignError(RuntimeError):
    """The input is sound, but no acceptable design came of it. Commands exit with status 1."""


class UnstableDesignError(NoDesignError):
    """The gain fails the exact stability test."""


class RunError(RuntimeError):
    """Something that was running stopped, or never answered. Commands exit with status 1."""


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Put a file's or an option's name before any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error
