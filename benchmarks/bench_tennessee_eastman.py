"""Tennessee Eastman under Ricker's structure: plantwide at its defaults against generated C."""

import numpy as np

from benchmarks.bench_peers import C, with_peer, with_plantwide
from benchmarks.peers.case import Case
from benchmarks.timing import one_core, report

TURNS, REPEATS = 3, 70


def main():
    with one_core():
        case = Case("tennessee-eastman", "ricker")
        entries = {
            "plantwide": with_plantwide(case),
            C: with_peer("with_c.measure", case),
        }
        # The peer's timing is short. Its mean over as long meets the same changes of pace.
        ours, theirs = (entry.timed for entry in entries.values())
        turns = [[ours(), np.mean([theirs() for _ in range(REPEATS)])] for _ in range(TURNS)]
    seconds, hours = np.min(turns, axis=0), case.runner.setup.document.duration
    report(
        f"{case.name}, {case.structure}: {len(case.plant.states)} states, {len(case.rows)} samples",
        ["", "method", "error", "ms per run and hour", "times plantwide's"],
        [
            [name, entry.method, f"{entry.error:.0e}", 1e3 * taken / hours, taken / seconds[0]]
            for (name, entry), taken in zip(entries.items(), seconds, strict=True)
        ],
    )


if __name__ == "__main__":
    main()
