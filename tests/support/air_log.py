"""Judges a simulation by what was on its air, and by nothing that a node or the scorer says."""

from itertools import pairwise

from relaylab.nodes.schedules.frames import GUARD

DATA = ("opening", "source", "relay", "own", "lone")


class AirLog:
    """Give `watch` to `simulate` as `prepare`. Each burst has its band, label, and true start and end."""

    def watch(self, simulator):
        self.plan, self.bursts, take_log = simulator.plan, [], simulator.air.take_log
        simulator.air.take_log = lambda: (taken := take_log(), self.bursts.extend(taken))[0]

    def of(self, *slots, band=None, sender=""):
        found = (one for one in self.bursts if one.label.startswith(sender) and one.label.split()[1] in slots)
        return sorted((one for one in found if band in (None, one.band)), key=lambda one: one.start_s)

    def assert_secondaries_keep_apart(self):
        """No two send in one band's frame, and none serves two bands at once."""
        plan = self.plan
        # Within a frame an ST's two slots adjoin, but for their guards. Between two frames' lies a source slot.
        apart_s = 4 * GUARD / plan.band_rate
        for band in range(plan.primaries):
            for one, other in pairwise(self.of("relay", "own", band=band)):
                assert one.radio == other.radio or other.start_s > one.end_s + apart_s, (one, other)
        for st in range(plan.secondaries):
            for one, other in pairwise(self.of("relay", "own", sender=f"ST{st} ")):
                assert one.band == other.band or other.start_s > one.end_s + apart_s, (one, other)

    def collisions(self):
        """Pairs of data bursts that overlap on a band."""
        bands = (self.of(*DATA, band=band) for band in range(self.plan.primaries))
        return [(one, other) for bursts in bands for one, other in pairwise(bursts) if other.start_s < one.end_s]

    def longest_gap_s(self, primary):
        return max(b.start_s - a.end_s for a, b in pairwise(self.of("opening", "source", "lone", band=primary)))
