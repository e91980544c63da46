"""What lies behind a run's answer: the troubles that it met, each in a sentence, the gravest first."""

from collections.abc import Iterator

from ..cheats import BehaviourResult
from ..flows import FlowResult
from ..summary import RunResult
from .wording import faults_of, waiting_radios

_MOST_NAMED = 3
# Less than these goes without saying.
_NOTABLE_LOSS, _NOTABLE_CONTROL = 0.02, 0.3


def _some(parts: list[str]) -> str:
    more = len(parts) - _MOST_NAMED
    return "; ".join(parts[:_MOST_NAMED]) + f"; and {more:,} more" * (more > 0) + "."


def _event(label: str, epochs: int, result: RunResult) -> str:
    who, _, what = label.rpartition(" ")
    if what in ("away", "moves"):
        did = f"{who} {'was away' if what == 'away' else 'moved'}"
    else:
        who, _, band = label.rpartition(" on ")
        did = f"{who} sent on {'the control band' if band == 'control' else band}"
    return f"{did} in {epochs:,} of {result.epochs:,} epochs"


def _cheat(one: BehaviourResult) -> str | None:
    did = [f"withheld {one.withheld_frames:,} of {one.frames:,} frames"] * bool(one.withheld_frames)
    did += [f"left {one.unpaid:.2f} unpaid"] * bool(one.unpaid) + ["reported false SNRs"] * bool(one.biased_epochs)
    cost = f", and {one.primary_loss:.0%} of what it was to relay was lost" if one.primary_loss else ""
    return f"{one.name} cheated: it {', '.join(did)}{cost}" if did else None


def _flow(flow: FlowResult) -> str:
    fates = {"lost on the air": flow.lost, "dropped": flow.dropped, "still waiting": flow.queued + flow.under_way}
    others = [f"{count:,} {fate}" for fate, count in fates.items() if count]
    delay = "" if flow.delay_median_s is None else f", with a median delay of {1e3 * flow.delay_median_s:,.0f} ms"
    text = f"{flow.sender}'s flow delivered {flow.delivered:,} of {flow.offered:,} {flow.unit}{delay}"
    return text + f" ({', '.join(others)})" * bool(others)


def _of_radios(result: RunResult) -> Iterator[str]:
    radios = result.details.get("radios", {})
    missed = {name: count for name, one in radios.items() if (count := sum(one.get("missed_deadlines", {}).values()))}
    if missed:
        parts = [f"{name} missed {count:,} deadline{'s' * (count > 1)}" for name, count in missed.items()]
        yield f"The radios did not keep real time: {_some(parts)}"
    elif waiting_radios(result):
        yield "These radios wait for the computer, so the run does not show whether it would keep real time."
    elif any("least_slack_ms" in one for one in radios.values()):
        yield "The radios kept real time."
    if faults := faults_of(result):
        yield f"Faults: {_some([f'{name} had {text}' for name, text in faults.items()])}"


def story(result: RunResult) -> Iterator[str]:
    if count := result.lease_violations:
        yield f"Secondaries sent {count:,} burst{'s' * (count > 1)} outside any lease."
    yield from _of_radios(result)
    if events := [_event(label, epochs, result) for label, epochs in result.events.items()]:
        yield f"Events: {_some(events)}"
    if cheats := list(filter(None, map(_cheat, result.behaviour))):
        yield _some(cheats)
    if result.flows:
        yield _some([_flow(one) for one in sorted(result.flows, key=lambda one: one.share(one.delivered) or 0)])
    if count := result.unfinished_negotiations:
        yield f"{count:,} of {result.epochs:,} negotiations did not finish."
    losses = {"primaries": result.primary_loss, "secondaries": result.secondary_loss}
    if lost := [f"the {side} lost {loss:.0%}" for side, loss in losses.items() if loss and loss > _NOTABLE_LOSS]:
        yield f"Of the bits that they sent, {' and '.join(lost)}."
    leasing, alone, control = result.primary_goodput_bps, result.alone_goodput_bps, result.control_overhead or 0.0
    if leasing is not None and alone and leasing < alone and result.direct_bits and result.leased_share:
        yield (
            f"In their data frames the primaries carried {result.primary_bits / result.direct_bits:.2f} times what "
            f"their direct links would have, and control took {control:.0%} of the air time."
        )
    elif control > _NOTABLE_CONTROL:
        yield f"Control took {control:.0%} of the air time."
