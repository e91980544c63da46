"""What a link will carry while a lease stands, if only the mean and the spread of its SNR are known.

The market prices steady links. So a link that varies is priced as the steady one that would carry as much.
"""

from bisect import bisect_left
from collections.abc import Sequence
from functools import lru_cache
from hashlib import shake_128
from typing import NamedTuple, Protocol

import numpy as np

from ..matching.terms import Floats
from ..modem import Rate, usual_tag
from .ladder import pinned_rate
from .rates import ModemSettings, choose_relaying, working_choice
from .relays.scheme import RelayScheme

_DRAWS, _PACKETS = 64, 512
_CHANCES = (np.arange(_DRAWS) + 0.5) / _DRAWS
# Equally likely levels of a Rayleigh link in dB, scaled to a mean of 0 and a deviation of 1.
_LEVELS = (10 * np.log10(-np.log(1 - _CHANCES)) + 2.507) / 5.57
# The three links of a lease fade apart from each other.
_ORDERS = [np.arange(_DRAWS) * step % _DRAWS for step in (1, 19, 45)]
# What a retry's symbols add, of what a first try's would carry at their SNR. Its constellation costs the rest.
RETRY_WORTH = 0.9
# Each retry costs a round trip, so a rate must gain this much on the slower ones. More tries gained nothing.
_LEAST_GAIN, _MOST_MEAN_TRIES = 1.03, 2.2
# The spread already has the error of an estimate in it, for which a steady link keeps this margin.
_STEADY_MARGIN_DB = 1.0
_SHIFTS_DB = np.arange(-6, 30.1, 0.25).tolist()


class Outlook(NamedTuple):
    """The mean and the deviation of a link's SNR, both in dB, over the time for which a lease will stand."""

    mean_db: float
    spread_db: float = 0.0

    def draws_db(self, link: int = 0) -> Floats:
        return self.mean_db + self.spread_db * _LEVELS[_ORDERS[link]]


class Bet(NamedTuple):
    """The rate of first tries, the SNRs of steady links that would carry as much, and the relay scheme's setting."""

    rate: Rate
    steady_db: tuple[float, ...]
    setting: int = 0


class Chooser(Protocol):
    def scheme_for(self, direct_db: float, first_db: float, second_db: float) -> RelayScheme:
        """That by which the market prices a relay on these steady links."""
        ...

    def schemes_for(self, draws_db: list[Floats]) -> list[RelayScheme]:
        """Those worth trying on links that take these values, which are equally likely."""
        ...


class Bets:
    """Both ends of a link work out the same one. With ``faded``, a second hop is a Rayleigh link's average."""

    def __init__(self, modem: ModemSettings, retries: int, faded: bool) -> None:
        self._code, self._margin_db, self._faded = modem.code, modem.margin_db, faded
        self._thresholds_db = np.array([rate.threshold_db for rate in modem.code.rates])
        self._bits = np.array([rate.bits_per_symbol for rate in modem.code.rates])
        self._most_bits = np.array([step.bits for step in modem.code.modcods])
        steps = zip(modem.code.rates, modem.code.modcods, strict=True)
        self._retry_worths = RETRY_WORTH * np.array([usual_tag(rate, step.packet_bytes)[0] for rate, step in steps])
        draws = np.frombuffer(shake_128(b"tries").digest(_PACKETS * (1 + retries)), np.uint8) % _DRAWS
        self._tries = draws.reshape(-1, _PACKETS)
        self._tries[0] = np.arange(_PACKETS) % _DRAWS
        self.alone, self.relayed = lru_cache(64)(self._alone), lru_cache(64)(self._relayed)

    def _alone(self, link: Outlook) -> Bet:
        if not link.spread_db or pinned_rate(self._code):
            return Bet(self._code.choose_rate(link.mean_db, self._margin_db), (link.mean_db,))
        index, goodput = self._best(self._carried(link.draws_db()))
        steady = self._steady_index(goodput)
        steady_db = self._thresholds_db[max(steady, 0)] + self._margin_db + (0.01 if steady >= 0 else -1)
        return Bet(self._code.rates[index], (round(float(steady_db), 2),))

    def _relayed(self, market: Chooser, direct: Outlook, first: Outlook, second: Outlook) -> tuple[RelayScheme, Bet]:
        (direct_db,), margin_db, links = self.alone(direct).steady_db, self._margin_db, (direct, first, second)
        if not any(link.spread_db for link in links) or pinned_rate(self._code):
            scheme = market.scheme_for(*(steady_db := (direct_db, first.mean_db, second.mean_db)))
            rate, setting = choose_relaying(scheme, *steady_db, margin_db, self._faded)
            return scheme, Bet(rate, steady_db, setting)
        draws_db = [link.draws_db(n) for n, link in enumerate(links)]
        tried = ((scheme, *self._through(scheme, links, draws_db)) for scheme in market.schemes_for(draws_db))
        scheme, setting, index, goodput = max(tried, key=lambda one: one[0].tau * one[-1])
        most = scheme.tau * np.append(self._bits, 0.0)[self._steady_index(goodput)]

        def is_slow_enough(less_db: float) -> bool:
            priced = market.scheme_for(*(steady_db := (direct_db, first.mean_db - less_db, second.mean_db - less_db)))
            choice = working_choice(priced, *steady_db, margin_db)
            return choice is None or priced.tau * choice[0].bits_per_symbol <= most

        less_db = _SHIFTS_DB[bisect_left(_SHIFTS_DB, True, hi=len(_SHIFTS_DB) - 1, key=is_slow_enough)]
        hops_db = (round(link.mean_db - less_db, 2) for link in (first, second))
        return scheme, Bet(self._code.rates[index], (direct_db, *hops_db), setting)

    def _through(self, scheme: RelayScheme, links: Sequence[Outlook], draws_db: list[Floats]) -> tuple[int, int, float]:
        """The best setting, and with it what ``_best`` gives."""
        # The settings that suit the links when all are somewhat over their means, or under.
        levels = ([link.mean_db + level * link.spread_db for link in links] for level in (1.2, 0.6, 0, -0.6, -1.2))
        choices = [choose_relaying(scheme, direct, first, second, 0.0, False) for direct, first, second in levels]
        if scheme.snr_db_with(choices[0][1], *(link.mean_db for link in links)) is None:
            fastest = scheme._fastest(draws_db[0], draws_db[1], draws_db[2], self._margin_db - _STEADY_MARGIN_DB)
            index, goodput = self._best(np.append(self._bits, 0.0)[fastest])
            return min(choices, key=lambda choice: abs(choice[0].index - index))[1], index, goodput
        rows = np.transpose(draws_db).tolist()
        found = (
            (setting, *self._best(self._carried(np.array([scheme.snr_db_with(setting, *row) for row in rows]))))
            for setting in sorted({setting for _, setting in choices})
        )
        return max(found, key=lambda one: one[-1])

    def _carried(self, snrs_db: Floats) -> Floats:
        """Bits a symbol, between the steps of the ladder."""
        return np.interp(snrs_db - (self._margin_db - _STEADY_MARGIN_DB), self._thresholds_db, self._bits, left=0.0)

    def _best(self, carried: Floats) -> tuple[int, float]:
        """The rate's index and its goodput. A packet arrives once its tries have carried its bits between them."""
        each = np.minimum(carried[self._tries], self._most_bits[:, None, None])
        each[:, 1:] *= self._retry_worths[:, None, None]
        short = each.cumsum(axis=1) < self._bits[:, None, None] - 1e-9
        tries = 1 + short[:, :-1].sum(axis=1).mean(axis=1)
        goodputs = self._bits * (1 - short[:, -1].mean(axis=1)) / tries
        allowed = goodputs * (tries <= _MOST_MEAN_TRIES)
        index = int(np.argmax(_LEAST_GAIN * allowed >= allowed.max()))
        return index, float(goodputs[index])

    def _steady_index(self, goodput: float) -> int:
        """Of the nearest step of the ladder, and -1 for none."""
        return int(np.argmin(abs(np.append(0.0, self._bits) - goodput))) - 1
