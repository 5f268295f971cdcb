"""The probability of jobs/girder.toml, without hpc-rare.

The girder is linear, so one run of CalculiX for each loaded node gives all its stresses. Failure is
then a union of half-spaces, which is sampled as Owen, Maximov and Chertkov (2019) do.
"""

import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy import special

HERE, NODES, DRAWS = Path(__file__).resolve().parent, 51, 200_000


def stresses(forces):
    deck = (HERE / "girder.inp").read_text()
    deck = re.sub(r"\{\{force\[(\d+)\]\}\}", lambda token: str(forces[int(token[1])]), deck)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "girder").symlink_to(HERE)
        Path(folder, "unit.inp").write_text(deck)
        subprocess.run(["ccx", "unit"], cwd=folder, check=True, capture_output=True)
        return np.array(
            re.findall(r"(?m)^ *\d+ +\d+ +(\S+)", Path(folder, "unit.dat").read_text()), float
        )


if __name__ == "__main__":
    influence, places = (
        np.array([stresses(-row) for row in np.eye(NODES)]).T,
        100 * np.arange(NODES),
    )
    influence = np.vstack([influence, -influence])
    field = 750 * np.linalg.cholesky(np.exp(-np.abs(places[:, None] - places) / 800))
    slopes = np.column_stack([influence @ field, np.full(len(influence), -6.5)])
    lengths = np.linalg.norm(slopes, axis=1)
    normals, indices = slopes / lengths[:, None], (130 - 3000 * influence.sum(axis=1)) / lengths
    tails, rng = special.ndtr(-indices), np.random.default_rng(1)
    chosen = rng.choice(len(tails), DRAWS, p=tails / tails.sum())
    points, own = rng.standard_normal((DRAWS, NODES + 1)), normals[chosen]
    beyond = -special.ndtri(tails[chosen] * rng.random(DRAWS))
    points += own * (beyond - np.sum(points * own, axis=1))[:, None]
    terms = tails.sum() / np.count_nonzero(points @ normals.T >= indices - 1e-9, axis=1)
    print(f"{terms.mean():.4g} ± {terms.std() / DRAWS**0.5:.1g}")
