"""Planning gives way to queries, and leaves the interpreter as it found it."""

import sys

from silentwood.circuits.registry import describe_bulk
from silentwood.parties.server.offers import Offer
from silentwood.parties.server.switch_interval import giving_way
from silentwood.parties.terms import read_terms, write_manifest
from support.batches import forest_of


def test_an_offer_is_planned_under_a_short_switch_interval():
    usual = sys.getswitchinterval()
    offer = Offer(read_terms(write_manifest(describe_bulk(forest_of([])))), sys.getswitchinterval)
    assert offer.plan() < usual / 10
    assert sys.getswitchinterval() == usual


def test_planners_that_overlap_restore_it_only_at_the_last():
    usual, first, second = sys.getswitchinterval(), giving_way(), giving_way()
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        assert sys.getswitchinterval() < usual
    assert sys.getswitchinterval() == usual
