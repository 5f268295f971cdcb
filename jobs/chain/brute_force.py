"""The probabilities of chain.toml by brute force: LAMMPS runs many chains side by side.

python jobs/chain/brute_force.py [ROUNDS]
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
CHAINS, BONDS, SEGMENTS = 25**3, 4, 10
SCRIPT = f"""
units lj
atom_style bond
bond_style morse
atom_modify sort 0 0
comm_modify cutoff 5
read_data "{HERE}/start.data"
replicate 25 25 25
change_box all boundary s s s
include "{HERE}/bath.in"
variable draw atom normal(0.5,0.02,${{seed}})
fix drawn all store/state 0 v_draw
variable pull atom f_drawn
fix pull last addforce v_pull 0 0
compute owner all property/local batom1
compute lengths all bond/local dist
dump bonds all local 50 bonds.txt c_owner c_lengths
run {50 * SEGMENTS}
"""


def longest_bonds(seed):
    """For each chain, its longest bond at the end of any segment."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["lmp", "-log", "none", "-nocite", "-var", "seed", str(seed)]
        subprocess.run(
            command, input=SCRIPT, cwd=folder, text=True, check=True, capture_output=True
        )
        dumps = Path(folder, "bonds.txt").read_text().split("c_lengths")[2:]
    longest = np.zeros(CHAINS)
    for dump in dumps:
        owners, lengths = np.loadtxt(dump.splitlines()[1 : 1 + BONDS * CHAINS], unpack=True)
        np.maximum.at(longest, (owners.astype(int) - 1) // (BONDS + 1), lengths)
    return longest


if __name__ == "__main__":
    rounds = int(sys.argv[1]) if sys.argv[1:] else 10
    longest = np.concatenate([longest_bonds(1000 * seed) for seed in range(1, rounds + 1)])
    for level in (1.3, 1.4, 1.5, 1.7, 2.0):
        count = np.count_nonzero(longest > level)
        print(f"above {level}: {count / len(longest):.3g}, from {count:,} of {len(longest):,}")
