"""Counts that cannot all be right are named, and true ones are not."""

import dataclasses
import itertools
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.counts import crossroads, drawn, read

CROSS = crossroads(lanes=2)
LINE = {name: (200 * i, 0) for i, name in enumerate("ABCDEFG")}
STREET = drawn(LINE, "A>B B>C C>D D>E E>F F>G", lanes=2)
RAMPS = drawn(LINE | {"I": (300, 50), "O": (900, 50)}, "A>B B>C C>D D>E E>F F>G I>C E>O", lanes=3, speed=30)  # fmt: skip
ZONES = (
    '<tazs><taz id="west"><tazSource id="AB"/></taz><taz id="east"><tazSink id="FG"/></taz></tazs>'
)


def table(**series):
    """Each keyword is a road, or a turn such as NJ_JS, with its counts by quarter of an hour."""
    return "from,to,begin,end,count\n" + "".join(
        f"{','.join(name.partition('_')[::2])},{900 * i},{900 * i + 900},{count}\n"
        for name, counts in series.items()
        for i, count in enumerate(counts)
    )


def blamed(folder, network, text, **options):
    """For each contradiction, the lines of its suspects."""
    found = read(folder, network, text, **options)
    for own in found.contradictions:
        assert set(own.suspects) <= set(own.rows)
        assert any(found.counts[row].where in own.text for row in own.rows)
    return [
        [int(found.counts[row].where.split()[-1]) for row in own.suspects]
        for own in found.contradictions
    ]


def test_two_values_for_one_site_and_time(tmp_path):
    assert blamed(tmp_path, CROSS, table(NJ=[100]) + "NJ,,0,900,200") == [[]]
    assert blamed(tmp_path, CROSS, table(NJ=[100, 110, 105]) + "NJ,,900,1800,200") == [[5]]
    (near,) = read(tmp_path, CROSS, table(NJ=[100]) + "NJ,,0,900,104").counts
    assert near.vehicles == 102


def test_a_total_that_is_not_the_sum_of_its_intervals(tmp_path):
    assert blamed(tmp_path, CROSS, table(NJ=[100, 110]) + "NJ,,0,1800,400") == [[4]]


def test_a_count_beyond_capacity(tmp_path):
    assert blamed(tmp_path, CROSS, table(NJ=[1100], SJ=[1600], EJ=[5])) == [[3]]


def test_turns_against_their_road(tmp_path):
    def with_road(*counts, **more):
        turns = {"NJ_JS": [100] * 3, "NJ_JE": [50] * 3} | more
        return blamed(tmp_path, CROSS, table(NJ=counts, **turns))

    assert with_road(145, 300, 150) == []
    assert with_road(150, 70, 150) == [[3]]
    assert with_road(125, 125, 125) == [[]]
    assert with_road(150, 300, 150, NJ_JW=[0] * 3) == [[3]]
    assert with_road(160, 170, 150, NJ_JW=[0] * 3) == []


def test_u_turns_need_not_be_counted_for_the_turns_to_be_all(tmp_path):
    network = crossroads()
    (straight,) = network.turns[0, 5]
    network.turns[0, 1] = [dataclasses.replace(straight, target=network.lanes[1], turn="t")]
    assert blamed(tmp_path, network, table(NJ=[300], NJ_JS=[100], NJ_JE=[50], NJ_JW=[9])) == [[]]


def test_a_spike_is_a_fault_unless_the_next_road_has_it_too(tmp_path):
    assert blamed(tmp_path, STREET, table(BC=[30, 34, 310, 28], CD=[31, 30, 33, 29])) == [[4]]
    assert blamed(tmp_path, STREET, table(BC=[30, 34, 310, 28], CD=[31, 30, 290, 49])) == []
    assert blamed(tmp_path, STREET, table(BC=[1, 0, 10, 1])) == []


def test_zeros_are_a_dead_detector_only_if_the_flow_around_goes_on(tmp_path):
    assert blamed(tmp_path, STREET, table(BC=[80, 0, 0, 90], CD=[85, 80, 88, 86])) == [[3, 4]]
    assert blamed(tmp_path, STREET, table(BC=[80, 85, 0, 0], CD=[85, 80, 88, 86])) == [[4, 5]]
    assert blamed(tmp_path, STREET, table(BC=[80, 0, 0, 90], CD=[85, 9, 0, 86])) == []
    assert blamed(tmp_path, STREET, table(BC=[3, 0, 0, 4], CD=[85, 80, 88, 86])) == []


def test_trips_may_end_on_a_street_unless_zones_say_where(tmp_path):
    text = table(BC=[400] * 4, CD=[250] * 4, DE=[390] * 4)
    assert blamed(tmp_path, STREET, text) == []
    assert blamed(tmp_path, STREET, text, zones=ZONES) == [[6, 7, 8, 9]] * 2
    assert blamed(tmp_path, STREET, table(BC=[400] * 4, CD=[40] * 4)) == [[]]


def test_a_queue_may_hold_the_difference_for_a_while(tmp_path):
    assert blamed(tmp_path, STREET, table(BC=[300, 200], EF=[150, 350]), zones=ZONES) == []
    assert blamed(tmp_path, STREET, table(BC=[300] * 4, EF=[150] * 4), zones=ZONES) == [[]]


def test_an_uncounted_ramp_explains_a_change_in_one_direction_only(tmp_path):
    for counts, expected in [
        ({"BC": [600], "CD": [900], "EF": [500]}, []),
        ({"BC": [900], "CD": [500]}, [[]]),
        ({"DE": [500], "EF": [900]}, [[]]),
        ({"BC": [600], "IC": [20], "CD": [900]}, [[]]),
    ]:
        assert blamed(tmp_path, RAMPS, table(**counts), zones=ZONES) == expected


@given(st.integers(0, 10**6), st.booleans())
def test_the_counts_of_any_steady_traffic_agree(tmp_path_factory, seed, has_zones):
    rng, seen = np.random.default_rng(seed), Counter()
    for first, last in itertools.product(["AB BC", "IC"], ["EF FG", "EO"]):
        route, rate = f"{first} CD DE {last}".split(), rng.uniform(0, 0.2)
        for depart in rng.uniform(-900, 3600, rng.poisson(rate * 4500)):
            for i, edge in enumerate(route):
                for site in {edge, "_".join(route[i : i + 2])}:
                    seen[site, (depart + 10 * i) // 900] += 1
    sites = [site for site in sorted({site for site, _ in seen}) if rng.random() < 0.6] or ["CD"]
    series = {s: [round(seen[s, i] * rng.uniform(0.97, 1.03)) for i in range(4)] for s in sites}
    zones = ZONES if has_zones else None
    assert blamed(tmp_path_factory.getbasetemp(), RAMPS, table(**series), zones=zones) == []


@pytest.mark.parametrize("factor", [0.5, 1.8])
@pytest.mark.parametrize("wrong", ["BC", "CD", "DE", "EF"])
def test_one_wrong_counter_among_many_is_the_only_suspect(tmp_path, wrong, factor):
    flows = {"AB": 600, "BC": 600, "IC": 200, "CD": 800, "DE": 800, "EO": 300, "EF": 500, "FG": 500}
    series = {road: [n * (factor if road == wrong else 1)] * 4 for road, n in flows.items()}
    found = read(tmp_path, RAMPS, table(**series), zones=ZONES)
    suspects = {found.counts[row].site.name for own in found.contradictions for row in own.suspects}
    assert suspects == {wrong}
