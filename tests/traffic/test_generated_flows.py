"""Poisson and on/off sources, against the laws that they are named for."""

from itertools import islice, takewhile

import numpy as np
import pytest
from scipy import stats

from relaylab.nodes.plan import make_flows
from relaylab.testbed import InputError, load_scenario
from relaylab.traffic.datagrams import QUEUE_BYTES

POISSON = {"kind": "poisson", "rate_bps": 80e3, "packet_bytes": 100}
ON_OFF = {"kind": "on-off", "rate_bps": 800e3, "packet_bytes": 100, "on_s": 0.1, "off_s": 0.3}


def flow_of(section, sender="PT0", seed=0):
    return make_flows(load_scenario(None, {f"traffic.{sender}": section}, seed=seed))[sender]


def times_until(flow, end_s):
    return np.array(list(takewhile(lambda at: at <= end_s, flow.times_s())))


def test_poisson_gaps_are_exponential_and_independent_and_counts_have_their_mean_as_variance():
    times = times_until(flow_of(POISSON), 400)
    gaps, counts = np.diff(times), np.bincount((times * 10).astype(int))
    assert len(times) == pytest.approx(40_000, abs=3 * 200)
    assert stats.kstest(gaps, "expon", (0, 0.01)).pvalue > 0.01
    assert abs(np.corrcoef(gaps[1:], gaps[:-1])[0, 1]) < 3 / 200
    assert counts.var() / counts.mean() == pytest.approx(1, abs=0.07)


def test_on_off_keeps_its_duty_its_spacing_and_its_exponential_spells():
    times = times_until(flow_of(ON_OFF), 1200)
    gaps = np.diff(times)
    pauses = np.flatnonzero(gaps > 1.000001e-3)
    assert gaps.min() == pytest.approx(1e-3)
    assert len(times) * 1e-3 / 1200 == pytest.approx(0.25, abs=0.015)
    assert stats.kstest(gaps[pauses] - 1e-3, "expon", (0, 0.3)).pvalue > 0.01
    spells = np.diff(pauses) * 1e-3
    assert (spells.mean(), spells.std()) == pytest.approx((0.1, 0.1), rel=0.08)


def test_on_off_starts_in_its_steady_state_and_spells_shorter_than_a_datagram_keep_the_rate():
    starts = [next(flow_of(ON_OFF, seed=seed).times_s()) <= 1e-3 for seed in range(200)]
    assert np.mean(starts) == pytest.approx(0.25, abs=0.09)
    brief = ON_OFF | {"rate_bps": 8e3, "on_s": 0.01, "off_s": 0.01}
    assert len(times_until(flow_of(brief), 200)) == pytest.approx(1000, rel=0.03)


@pytest.mark.parametrize("section", [POISSON, ON_OFF], ids=["poisson", "on-off"])
def test_arrivals_follow_the_seed_and_the_sender_and_not_how_often_the_time_is_told(section):
    def first(**options):
        return list(islice(flow_of(section, **options).times_s(), 20))

    assert first() == first() and first(seed=1) != first() != first(sender="ST0")
    for steps in (1, 1000):
        packer, came = flow_of(section).packer(), []
        for now_s in np.linspace(0, 3, steps + 1):
            packer.tick(now_s)
            while packer.take(255):
                came.append(packer.came_s())
        assert came == times_until(flow_of(section), 3).tolist() and packer.made() == len(came) > 100


def test_the_queue_is_bounded_by_size_and_by_age():
    times = times_until(flow_of(POISSON), 200)
    full, young = flow_of(POISSON).packer(), flow_of(POISSON | {"max_age_ms": 500}).packer()
    for packer in (full, young):
        packer.tick(200)
    assert full.news() == (0, len(times) - QUEUE_BYTES // 102)
    assert young.news() == (0, (times < 199.5).sum())
    assert young.take(255) and young.came_s() == times[times >= 199.5][0]


@pytest.mark.parametrize(
    ("section", "cause"),
    [
        ({"kind": "poisson"}, "needs rate_bps"),
        ({"kind": "On-Off", "rate_bps": 1e3}, "needs on_s and off_s"),
        (POISSON | {"on_s": 1}, "does not take on_s"),
        (POISSON | {"file": "a"}, "does not take file"),
        (POISSON | {"options": {"rate_bps": 0}}, "does not take options"),
        ({"rate_bps": 1e3}, 'rate_bps goes with kind = "poisson"'),
        (POISSON | {"rate_bps": 0}, "rate_bps"),
        (POISSON | {"rate_bps": float("nan")}, "rate_bps"),
        (POISSON | {"packet_bytes": 65_001}, "packet_bytes"),
        (POISSON | {"rate_bps": 9e6}, "11,250 datagrams a second, and the limit is 10,000"),
        (ON_OFF | {"rate_bps": 1}, "over 1,000 spells"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_source_that_makes_no_sense_is_refused(section, cause):
    with pytest.raises(InputError, match=rf"traffic\.PT0.*{cause}"):
        flow_of(section)
