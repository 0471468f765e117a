"""The error for input that cannot be used."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Bad input. The message gives the place, the cause and the mend."""


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` (a file, a key, an element) in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def suggestion(word: str, known: Iterable[str]) -> str:
    """The mend for an unknown word: the nearest known one, or else all of them."""
    by_folded = {name.casefold(): name for name in known}
    near = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    return (
        f"Did you mean '{by_folded[near[0]]}'?" if near else f"Use one of: {', '.join(by_folded.values())}."
    )


def choice(option: str, value: object, known: Iterable[str]) -> str:
    """The entry of `known` that `value` names, in any letter case."""
    names = list(known)
    for name in names:
        if name.casefold() == str(value).strip().casefold():
            return name
    raise InputError(f"{option} cannot be '{value}'. {suggestion(str(value), names)}")


def check_time_limit(time_limit: float | None) -> None:
    """Refuse a time limit that is neither positive nor None."""
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"The time limit cannot be {time_limit}. Give a positive number of seconds.")
