"""What the doctor makes of a host's and a link's pace, from scripted measurements."""

import pytest

from relaylab.lab.doctor import pace_findings
from relaylab.lab.doctor.findings import Listened
from relaylab.lab.files.lab import load_lab
from relaylab.lab.messages.reports import Figures, Noise
from relaylab.scenario.loading import shipped

LAB = load_lab(shipped("labs")["bench"])


def listened(stall_ms=1.0, cpu_share=0.02, **link):
    noise = Noise(floor_dbfs=[], peak_dbfs=[], seconds=3, cpu_share=cpu_share, cores=4, work_ms=2, work_share=0.01)
    return Listened({"sample_rate": 1.28e6, "round_trip_ms": 0.5, **link}, noise, {}, Figures(0, 0, stall_ms, 0, 0))


@pytest.mark.parametrize(
    ("link", "level", "words"),
    [
        ({"link_mib_s": 20.4}, "ok", "both ways takes 48% of it"),
        ({"link_mib_s": 8}, "fault", "takes 122% of it; give it a USB port of its own"),
        ({"link_at_least_mib_s": 19.5}, "ok", "takes at most 50% of it"),
    ],
)
def test_a_link_is_judged_by_the_share_that_both_directions_take(link, level, words):
    (finding,) = pace_findings.of_link("one", listened(**link))
    assert finding.level == level and words in finding.text


@pytest.mark.parametrize(
    ("measured", "rate", "turnaround_ms", "mend"),
    [
        # 80% of the link, at 8 bytes a sample for both directions; and never under the profile's turnaround.
        ({"link_mib_s": 20.4}, 2.13e6, 70, "asks for 1.28 MS/s and 100 ms."),
        ({"link_mib_s": 8}, 0.83e6, 70, "or use fewer bands."),
        # Two stalls and the work, in the 22.5% of a turnaround that is left for them.
        ({"link_mib_s": 20.4, "stall_ms": 20}, 2.13e6, 190, "set turnaround_ms = 190 under [air]."),
        # 70% of a core, where sending doubles what listening took.
        ({"link_mib_s": 20.4, "cpu_share": 0.495}, 0.89e6, 70, "or use fewer bands."),
    ],
)
def test_the_slowest_radio_sets_the_proposal(measured, rate, turnaround_ms, mend):
    first, *others = LAB.file.radios
    heard = {first: listened(**measured)} | dict.fromkeys(others, listened(link_mib_s=30))
    proposal = pace_findings.propose(LAB, heard)
    assert proposal == {"sample_rate": rate, "turnaround_ms": turnaround_ms}
    assert pace_findings.of_proposal(proposal, 1.28e6, 100).text.endswith(mend)
