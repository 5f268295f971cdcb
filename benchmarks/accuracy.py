"""Bias and coverage of `walks` at extreme sizes. `benchmarks.peers` measures its defaults."""

from benchmarks.sweep import TRUTH, table, trusting

CASES = {
    "eight-batches": (
        lambda seed: trusting("oscillator8", walks=16_000)(20_000 + seed),
        TRUTH["oscillator8"],
        0.4,
    ),
    "many-walks": (trusting("oscillator8", walks=200_000), TRUTH["oscillator8"], 0.6),
    "tiny-batches": (
        trusting("oscillator8", walks=12_000, batch_size=20),
        TRUTH["oscillator8"],
        0.05,
    ),
}

if __name__ == "__main__":
    table(__doc__, CASES, seeds=200)
