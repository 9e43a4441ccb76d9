"""The error for bad input, and the way in which a message names a setting.

A message calls `spell("max_iter", 50)`. A Python user then reads `max_iter=50`, and a user of the command
reads `--max-iter 50`.
"""

import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Spelling = Callable[[str, object], str]


def as_keyword(name: str, value: object = None) -> str:
    if value is None:
        return name
    text = f"{name}={value!r}"
    return text if '"' in text else text.replace("'", '"')


def as_flag(name: str, value: object = None) -> str:
    flag = "--" + name.replace("_", "-")
    return flag if value is None or value is True else f"{flag} {shlex.quote(str(value))}"


_spellings: list[Spelling] = [as_keyword]


@contextmanager
def spelling(style: Spelling) -> Iterator[None]:
    """Make `spell` use this style within the block. The command uses it to have flags named."""
    _spellings.append(style)
    try:
        yield
    finally:
        _spellings.pop()


def spell(name: str, value: object = None) -> str:
    """Return a setting as this user would write it, such as `missing="drop"` or `--missing drop`."""
    return _spellings[-1](name, value)


class InputError(ValueError):
    """The input or a setting cannot be used. The message names the cause and, where there is one, the fix.

    A function that all ranks call together raises this error on every rank, even if only one rank met the
    cause. A script can therefore catch it and go on, or exit in good order.

    Parameters
    ----------
    *message : object
        The message, as for `ValueError`.
    setting : str, optional
        The keyword of the setting at fault. It is put in front of the message.

    Attributes
    ----------
    setting : str or None
        The keyword of the setting at fault, if the error concerns a single setting.

    Examples
    --------
    >>> import dpdm_mpi
    >>> try:
    ...     dpdm_mpi.solve(lambda x: x, [1.0], max_iter=-1)
    ... except dpdm_mpi.InputError as error:
    ...     print(error.setting)
    ...     print(error)
    max_iter
    max_iter must be at least 0, not -1
    """

    def __init__(self, *message: object, setting: str | None = None) -> None:
        super().__init__(*(message if setting is None else [f"{spell(setting)} {message[0]}"]))
        self.setting = setting

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle as a plain InputError, so that a subclass with other arguments can reach other ranks."""
        return InputError, (str(self),), {"setting": self.setting}


@contextmanager
def unshared_errors() -> Iterator[None]:
    """Turn an InputError into a RuntimeError, in code where one rank may raise it and the others not.

    Callers assume that every rank has an InputError, and exit in order. Any other exception aborts the job.
    """
    try:
        yield
    except InputError as error:
        raise RuntimeError(str(error)) from error
