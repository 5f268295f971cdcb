"""Counts the solutions of a SAT formula in DIMACS format.

    python jobs/sat/count.py [FILE.cnf] [--cov 0.1] [--workers 2] [--out DIR]

A random assignment satisfies every clause with probability solutions / 2^variables.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

import hpc_rare
from hpc_rare.files.text import decode


def read_dimacs(path):
    """The number of variables, and the clauses as lists of signed variable numbers."""
    text, _ = decode(Path(path).read_bytes())
    declared, clauses = None, [[]]
    for number, line in enumerate(text.lstrip("\ufeff").splitlines(), 1):
        words = line.lower().split()
        if not words or words[0].startswith("c"):
            continue
        if words[0] == "%":  # SATLIB's trailer.
            break
        try:
            if words[0] == "p" and words[1:2] == ["cnf"] and declared is None:
                declared = int(words[2]), int(words[3])
                continue
            literals = [int(word) for word in words]
        except (ValueError, IndexError):
            raise ValueError(f"{path}, line {number}: cannot read {line.strip()!r:.60}") from None
        if declared is None:
            raise ValueError(f"{path}, line {number}: a clause comes before the line `p cnf ...`")
        for literal in literals:
            if abs(literal) > declared[0]:
                raise ValueError(f"{path}, line {number}: there is no variable {abs(literal)}")
            clauses[-1].append(literal) if literal else clauses.append([])
    if not clauses[-1]:
        clauses.pop()
    if declared is None or len(clauses) != declared[1]:
        promised = "no line `p cnf ...`" if declared is None else f"{declared[1]} declared"
        raise ValueError(f"{path} has {len(clauses)} clauses, and {promised}")
    return declared[0], clauses


class Formula:
    """The model: how many clauses each assignment satisfies."""

    def __init__(self, path):
        self.variables, self.clauses = read_dimacs(path)
        # Row v - 1 of the table below is variable v, row -v is its negation, and the middle row
        # is never true, which pads the short clauses.
        width = max(map(len, self.clauses), default=0)
        self.rows = np.full((max(1, width), len(self.clauses)), self.variables)
        for index, clause in enumerate(self.clauses):
            self.rows[: len(clause), index] = [v - 1 if v > 0 else v for v in clause]

    def __call__(self, x):
        true = np.ascontiguousarray(x.T > 0.5)
        table = np.concatenate([true, np.zeros((1, len(x)), bool), ~true[::-1]])
        return table[self.rows].any(axis=0).sum(axis=0, dtype=np.int32)


satisfied = Formula(Path(__file__).with_name("small.cnf"))


def count(path, **keywords):
    """The result for the probability, and the number of assignments."""
    formula = Formula(path)
    inputs = {"x": {"distribution": "bernoulli", "p": 0.5, "size": formula.variables}}
    above = len(formula.clauses) - 0.5
    keywords = {"kernel": "gibbs", "vectorized": True, **keywords}
    return hpc_rare.probability(formula, inputs, above=above, **keywords), 2**formula.variables


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", default=Path(__file__).with_name("small.cnf"))
    parser.add_argument("--cov", type=float, default=0.15)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--out")
    options = vars(parser.parse_args())
    try:
        result, assignments = count(options.pop("file"), **options)
    except (OSError, ValueError) as error:
        sys.exit(f"Error: {error}")
    low, high = (float(assignments) * end for end in result.interval)
    if result.estimate is None:
        print(f"No solution found; at most {high:.3g}")
    else:
        print(
            f"{assignments * result.estimate:.4g} solutions, 95% interval [{low:.4g}, {high:.4g}]"
        )
        print(f"cov {result.cov:.1%}, {result.calls:,} calls")
    print(*result.warnings, sep="\n", end="\n" * bool(result.warnings))


if __name__ == "__main__":
    main()
