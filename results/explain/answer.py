"""What a run came to, and why, in plain words."""

from collections import Counter

from ..summary import RunResult
from . import wording
from .digest import Digest
from .reasons import Cause

_MOST_NAMED = 4
_MENDS = {
    Cause.UNHEARD: "Stronger links would help: see network.secondary_snr_db, network.links, or the radios' gains.",
    Cause.CONTROL: "See the notes, and run.log.",
    Cause.WEAK_RELAY: "Stronger hops would help, or a lower market.primary_min_rate.",
    Cause.WEAK_OWN: "Stronger links would help, or a lower market.secondary_min_rate.",
    Cause.GRID: "A finer market.price_step or market.share_step would help.",
    Cause.UNFINISHED: "See control.max_rounds, and run.log.",
}


def _percent(share: float) -> str:
    """Only never is 0%, and only always is 100%."""
    return "under 1%" if 0 < share < 0.01 else "over 99%" if 0.99 < share < 1 else f"{share:.0%}"


def _nothing_leased(digest: Digest) -> str:
    causes = sum(digest.causes.values(), Counter[Cause]())
    if not causes:
        return "Nothing was leased: there are no secondaries."
    cause, count = causes.most_common(1)[0]
    share = _percent(count / causes.total())
    often = "For every secondary in every epoch" if len(causes) == 1 else f"Most often ({share})"
    return f"Nothing was leased. {often}, {cause.value}. {_MENDS.get(cause, '')}".strip()


def _partners(digest: Digest) -> str:
    if digest.primaries > _MOST_NAMED:
        return f"The {digest.primaries} primaries leased in {_percent(digest.result.leased_share)} of their epochs."
    partners = []
    for p in range(digest.primaries):
        leases = {s: int(sums[0]) for (primary, s), sums in sorted(digest.pairs.items()) if primary == p}
        most = max(leases.values(), default=0)
        best = [f"ST{s}" for s, count in leases.items() if count == most]
        epochs = f"{most:,} of {digest.result.epochs:,} epochs{' each' * (len(best) > 1)}"
        partners.append(f"PT{p} leased most to {' and '.join(best)} ({epochs})" if best else f"PT{p} never leased")
    return f"{'; '.join(partners)}."


def _modes(digest: Digest) -> str:
    words = {"direct": "sent directly", "lone": "were lone", "silent": "were silent", "unmatched": "were unmatched"}
    parts = [
        f"{text} in {_percent(digest.modes[mode] / digest.modes.total())}"
        for mode, text in words.items()
        if digest.modes[mode]
    ]
    return f"The primaries {', and '.join(parts)} of their epochs."


def goodput(result: RunResult) -> str:
    if (leasing := result.primary_goodput_bps) is None:
        return ""

    def against(bps: float) -> str:
        times = f"{leasing / bps:,.{2 if leasing < bps else 1}f} times" if bps else "against"
        return f"{times} the {bps / 1e3:,.1f}"

    def own_data(side: str) -> str:
        bps = wording.flows_bps(result, side)
        return "" if bps is None else f" That counts filler; their flows delivered {bps / 1e3:,.1f}."

    baselines = {
        "that they would get alone": result.alone_goodput_bps,
        "alone at equal energy": result.equal_energy_goodput_bps,
    }
    gains = ", and ".join(f"{against(bps)} {words}" for words, bps in baselines.items() if bps is not None)
    text = f"The primaries got {leasing / 1e3:,.1f} kbit/s{f': {gains}' * bool(gains)}.{own_data('PT')}"
    return f"{text} The secondaries got {(result.secondary_goodput_bps or 0) / 1e3:,.1f} kbit/s.{own_data('ST')}"


def answer(digest: Digest) -> str:
    result = digest.result
    if not result.epochs:
        return "No epoch was finished."
    if not digest.pairs:
        return " ".join([_nothing_leased(digest), *([] if result.outage is None else [_modes(digest)])])
    optimum = f"The leases reach {wording.number(result.utility_share, '.1%')} of the central optimum's utility."
    return f"{goodput(result)} {_partners(digest)} {optimum}".strip()


def went_without(digest: Digest) -> tuple[list[str], list[list[str]], str]:
    """Headings, a line for each secondary that was ever without a lease, and a caption."""
    lines = [
        [
            f"ST{s}",
            f"In {causes.total():,} of {digest.result.epochs:,} epochs: "
            + "; ".join(f"{cause.value} ({count:,})" for cause, count in causes.most_common()),
        ]
        for s, causes in sorted(digest.causes.items())
    ]
    caption = "An epoch counts under the band on which a lease came nearest. Epoch by epoch, below, has the figures."
    return ["", "why, and in how many epochs"], lines, caption
