"""A whole flow in one file, from the public API alone: numbered readings, which arrive once each and in order.

`traffic.PT0 = { kind = "toy_flow.py:Readings", options = { count = 100 } }`
"""

from relaylab.testbed import Flow, InputError


class GoBackN:
    """A fragment is one reading, of one byte, and its position is that reading's number."""

    def __init__(self):
        self.readings, self.next, self.furthest, self.told = [], 0, 0, 0

    def offer(self, items):
        self.readings += items

    def hear(self, feedback):
        self.next = int.from_bytes(feedback, "big")

    def take(self, room):
        if self.next >= len(self.readings):
            return None
        self.next += 1
        self.furthest = max(self.furthest, self.next)
        return self.next - 1, self.readings[self.next - 1]

    def news(self):
        sent, self.told = self.furthest - self.told, self.furthest
        return sent, 0


class InOrder:
    def __init__(self):
        self.wanted = 0

    def take(self, position, data):
        if position != self.wanted:
            return None
        self.wanted += 1
        return position, data

    def feedback(self):
        return self.wanted.to_bytes(4, "big")


class Readings(Flow):
    """Reading n is n² mod 251. The sink writes a line for each into readings-RECEIVER.csv."""

    feedback_bytes, at_controller = 4, False

    def __init__(self, sender, receiver, options):
        super().__init__(sender, receiver, options)
        if type(options.get("count")) is not int:
            raise InputError(f"traffic.{sender}.options: give count, a whole number")
        self.given, self.file = 0, None

    def packer(self):
        return GoBackN()

    def unpacker(self):
        return InOrder()

    def intake(self, fresh, most_bytes):
        start = 0 if fresh else self.given
        self.given = min(start + most_bytes, self.options["count"])
        return [bytes([n * n % 251]) for n in range(start, self.given)]

    def open_sink(self, folder):
        self.file = (folder / f"readings-{self.receiver}.csv").open("a", buffering=1)

    def deliver(self, fragments, epoch):
        self.file.writelines(f"{number},{data[0]}\n" for number, data in fragments)

    def close(self):
        if self.file:
            self.file.close()
