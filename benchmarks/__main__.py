"""Run the benchmarks, print them, and write build/bench.json.

Usage: python -m benchmarks [NAME]...
"""

import json
import os
import platform
import sys

from benchmarks import demand, first_release, peers, regulation, scaling, service, site, two_way
from kilowait._support.files import write_atomically

# How many times as fast as the other side kilowait is meant to be.
TARGETS = {
    peers.markov_vs_quantecon: 40,
    peers.markov_vs_numpy_dp: 3,
    two_way.two_way_vs_quantecon: 40,
    two_way.two_way_vs_numpy: 3,
    peers.simulation_vs_numpy: 10,
    first_release.year_vs_first_release: 2,
    first_release.year_command_vs_first_release: 2,
    first_release.limit_vs_first_release: 4,
    first_release.first_demo_vs_first_release: 1.7,
}
OTHERS = [
    scaling.second_thread,
    scaling.tenfold,
    scaling.start_up,
    site.slot_of_10000_cars,
    site.acn_sim,
    demand.year_under_demand_charge,
    two_way.battery_year,
    service.full_house,
    regulation.regulation_of_500,
]


def is_chosen(name: str) -> bool:
    return name in sys.argv[1:] or len(sys.argv) == 1


results = {"machine": f"{platform.machine()}, {os.cpu_count()} cores", "ratios": {}, "seconds": {}}
for compare, target in TARGETS.items():
    name = compare.__name__
    if not is_chosen(name):
        continue
    try:
        ours, theirs = compare()
    except first_release.MissingInputError as reason:
        print(f"{name:30} skipped: {reason}")
        continue
    results["ratios"][name] = ratio = theirs / ours
    results["seconds"][name] = {"kilowait": ours, "peer": theirs}
    verdict = "met" if ratio >= target else "MISSED"
    print(
        f"{name:30}{ratio:6.1f}x  ({ours:.3g} s, {theirs:.3g} s; {target}x {verdict})", flush=True
    )
for measure in OTHERS:
    name = measure.__name__
    if is_chosen(name):
        results[name] = measure()
        rounded = json.loads(json.dumps(results[name]), parse_float=lambda x: round(float(x), 3))
        print(f"{name:30}", json.dumps(rounded), flush=True)
write_atomically("build/bench.json", json.dumps(results, indent=2) + "\n")
