"""Runs two algorithms over the same simulated channel, and writes a page that compares them."""

from relaylab.testbed import report, run

results = [run("classroom", {"market.algorithm": name}, epochs=4) for name in ("paper", "proxy")]
for name, result in zip(("paper", "proxy"), results, strict=True):
    print(f"{name}: {result.primary_bits:,} bits in {result.air_seconds:.2f} s, {result.control_overhead:.0%} control")
print("See", report(*(result.run_dir for result in results)))
