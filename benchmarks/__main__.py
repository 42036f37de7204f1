"""Run the benchmarks, print them, and write build/bench.json."""

import json
import os
import platform

from benchmarks import peers, scaling, service, site
from kilowait._support.files import write_atomically

TARGETS = {
    peers.markov_vs_quantecon: 40,
    peers.markov_vs_numpy_dp: 3,
    peers.decision_vs_highs: 5000,
    peers.simulation_vs_numpy: 10,
}
OTHERS = [
    scaling.second_thread,
    scaling.tenfold,
    scaling.start_up,
    site.slot_of_10000_cars,
    site.acn_sim,
    service.full_house,
]

results = {"machine": f"{platform.machine()}, {os.cpu_count()} cores", "ratios": {}, "seconds": {}}
for compare, target in TARGETS.items():
    ours, theirs = compare()
    results["ratios"][compare.__name__] = theirs / ours
    results["seconds"][compare.__name__] = {"kilowait": ours, "peer": theirs}
    verdict = "met" if theirs / ours >= target else "MISSED"
    print(f"{compare.__name__:22}{theirs / ours:9,.1f}x  ({ours:.2e} s; {target:,}x {verdict})")
for measure in OTHERS:
    results[measure.__name__] = measure()
    shown = json.loads(
        json.dumps(results[measure.__name__]), parse_float=lambda x: round(float(x), 3)
    )
    print(f"{measure.__name__:22}", json.dumps(shown), flush=True)
write_atomically("build/bench.json", json.dumps(results, indent=2) + "\n")
