"""The options of a job: their names, their defaults and their checks."""

from typing import TypedDict

from silentwood.errors import InputError
from silentwood.parties.terms import BATCH_SIZES, BatchSize
from silentwood.transport.checks import check_count
from silentwood.transport.client.progress import ShowStatus

IN_FLIGHT = 2
# Batches of the cheapest sizes, single rows, batches of one size, or whatever is cheapest.
Bulk = bool | BatchSize | None


class JobOptions(TypedDict, total=False):
    """The options of `predict` and its kin. Given to `connect`, they hold for every call."""

    bulk: Bulk
    strict: bool
    progress: bool | ShowStatus
    in_flight: int


DEFAULTS = JobOptions(bulk=None, strict=False, progress=False, in_flight=IN_FLIGHT)


def overridden(standing: JobOptions, given: JobOptions) -> JobOptions:
    """A value for every option, checked: the one that is `given`, or else the `standing` one."""
    if unknown := sorted(given.keys() - standing.keys()):
        raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}")
    options = standing | given
    check_count("the number of queries in flight", options["in_flight"])
    if options["bulk"] not in (None, True, False, *BATCH_SIZES):
        raise InputError(
            "bulk is True, False, 'short', 'full', or None to let the count of rows decide, "
            f"not {options['bulk']!r}"
        )
    return options
