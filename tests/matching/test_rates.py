import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import linprog

from relaylab.matching import (
    LinkSnrs,
    Market,
    MarketError,
    MarketTerms,
    RelayTerms,
    ShannonRates,
    central,
    draw_markets,
)


def test_the_formulas_by_hand():
    assert ShannonRates().relayed(1.0, 4.0, 5.0) == pytest.approx(0.5 * math.log2(1 + 1 + 2))
    decoding = ShannonRates(RelayTerms(protocol="df", tau=0.25))
    assert (decoding.relayed(1.0, 255.0, 3.0), decoding.relayed(1.0, 15.0, 3.0)) == pytest.approx((1.75, 1.0))


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
def test_compress_and_forward_is_wyner_and_ziv_s_rate(tau):
    d, f, s = 10 ** np.random.default_rng(0).uniform(-2, 6, (3, 200))
    q = (1 + d + f) / ((1 + d) * ((1 + s) ** ((1 - tau) / tau) - 1))
    rates = ShannonRates(RelayTerms(protocol="cf", tau=tau))
    assert rates.relayed(d, f, s) == pytest.approx(tau * np.log2(1 + d + f / (1 + q)), rel=1e-12)
    # A market's table and a node's single link must agree to the last bit.
    assert rates.expected_relayed(d, f, s).tolist() == [
        rates.expected_relayed(*one) for one in zip(d, f, s, strict=True)
    ]


@pytest.mark.filterwarnings("error")
def test_compress_and_forward_at_its_limits():
    def rate(tau, *links):
        return ShannonRates(RelayTerms(protocol="cf", tau=tau)).relayed(*links)

    assert rate(1e-9, 3.0, 4.0, 1e30) == pytest.approx(3e-9)
    assert rate(1 - 1e-12, 3.0, 1e30, 1e30) == pytest.approx(2)
    assert rate(0.5, 3.0, 1e30, 0.0) == pytest.approx(1)
    assert rate(0.5, 0.0, 1e30, 1e-30) == pytest.approx(0.5e-30 / math.log(2), rel=1e-9, abs=0)
    # Without a direct copy there is nothing to bin against.
    assert rate(0.5, 0.0, 7.0, 20.0) == pytest.approx(ShannonRates().relayed(0.0, 7.0, 20.0))


@pytest.mark.parametrize(
    "relay",
    [RelayTerms(), RelayTerms(protocol="df", tau=0.3), RelayTerms(protocol="df", tau=0.8)]
    + [RelayTerms(protocol="cf", tau=tau) for tau in (0.02, 0.4, 0.95)],
)
@pytest.mark.parametrize("mean_db", [-20, 0, 25, 60])
@pytest.mark.parametrize(("direct", "first"), [(0.0, 1.0), (0.1, 300.0), (30.0, 5.0), (0.0, 1e6)])
def test_the_expectation_over_a_rayleigh_hop_equals_quadrature(relay, mean_db, direct, first):
    rates, mean = ShannonRates(relay), 10 ** (mean_db / 10)

    def weighted(log_fade):
        return rates.relayed(direct, first, mean * math.exp(log_fade)) * math.exp(log_fade - math.exp(log_fade))

    exact = sum(quad(weighted, low, low + 1, epsabs=1e-11)[0] for low in range(-35, 4))
    assert rates.expected_relayed(direct, first, mean) == pytest.approx(exact, abs=1e-6)


def test_a_measured_distribution_takes_rayleighs_place():
    snrs = LinkSnrs(direct=[None], first_hop=[[20]], second_hop_mean=[[10]], own=[[20]])
    market = Market.from_snr(snrs, MarketTerms(knowledge="partial", fading_quantiles_db=(-10, 10)))
    assert market.relayed_rate[0, 0] == pytest.approx(5 * (math.log2(1 + 100 / 102) + math.log2(1 + 1e4 / 201)) / 2)


@pytest.mark.parametrize("objective", ["primary_utility", "primary_rate", "secondary_rate"])
def test_centrals_objectives_equal_a_linear_program(objective):
    for snrs in draw_markets(np.random.default_rng(0), 30, 1, 3):
        market, best = Market.from_snr(snrs), 0.0
        for a, b in zip(market.relayed_rate[0], market.own_rate[0], strict=True):
            gains, constant = {
                "primary_utility": ((1, a), 0),
                "primary_rate": ((0, a), 0),
                "secondary_rate": ((0, -b), b),
            }[objective]
            limits = [-market.primary_min_rate[0], b - 0.1, b]
            found = linprog(np.negative(gains), [[0, -a], [0, b], [1, b]], limits, bounds=(0, 1))
            best = max(best, constant - found.fun if found.success else 0)
        assert getattr(central(market, objective), objective) == pytest.approx(best, abs=1e-6)


def test_sizes_beyond_the_limits_are_refused():
    with pytest.raises(ValueError, match="1000 points"):
        MarketTerms(price_step=1e-6)
    with pytest.raises(MarketError, match="500"):
        MarketTerms().check(501, 2)
    with pytest.raises(MarketError, match="contracts"):
        MarketTerms(price_step=0.001, share_step=0.001).check(100, 100)
    with pytest.raises(MarketError, match="split it"):
        draw_markets(np.random.default_rng(0), 10**9)
