"""Checks of the numeric options of either end."""

import math

from silentwood.errors import InputError


def check_seconds(name: str, seconds: float | None, *, zero: bool = False) -> None:
    if seconds is not None and not (0 < seconds < math.inf or (zero and seconds == 0)):
        raise InputError(f"{name} must be a positive number of seconds, not {seconds}")


def check_count(name: str, count: int | None, least: int = 1) -> None:
    if count is not None and count < least:
        raise InputError(f"{name} must be at least {least}, not {count}")
