"""Green woodpeckers with twelve parameters, through the Python API, against the published table.

    python benchmarks/woodpecker_covariates.py CASE_DIR [--cores N]

CASE_DIR holds counts.csv, sites.csv, and a README.md with the table of Kéry and Royle's estimates.
Exits 0 if the run converges with each mean within half a standard error of its estimate.
"""

import argparse
import re
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logit

import abmda

ABUNDANCE = "exp(a0 + a1 * elevation + a2 * elevation**2 + a3 * forest + a4 / route_length)"
DETECTION = "logistic(d0 + d1 * date + d2 * date**2 + d3 * intensity + d4 * intensity**2)"


def study(case: Path) -> abmda.Study:
    sites, counts = pd.read_csv(case / "sites.csv"), pd.read_csv(case / "counts.csv")
    steps = int(counts["t"].max())
    coefficients = {f"{kind}{i}": abmda.Normal(0, 10) for kind in "ad" for i in range(5)}
    rates = {"survival": abmda.Uniform(0, 1), "recruitment": abmda.Uniform(0, 5)}
    return abmda.Study(
        abmda.load_model("open-population", sites=len(sites)),
        steps,
        parameters=coefficients | rates,
        inject=[
            abmda.Inject("poisson", sites, where={"t": 0}, rate=ABUNDANCE),
            abmda.Inject("poisson", where={"t": f"1..{steps}"}, rate="recruitment"),
        ],
        observe=[abmda.Observe("binomial-count", counts, ignore=["survey"], p=DETECTION)],
    )


def published(case: Path) -> pd.DataFrame:
    text = (case / "README.md").read_text("utf-8").replace("−", "-")
    rows = re.findall(r"\| ([a-z][\w ]*) \| (-?[\d.]+) \| ([\d.]+) ", text)
    return pd.DataFrame(rows, columns=["name", "estimate", "se"]).set_index("name").astype(float)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path)
    parser.add_argument("--cores", type=int)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()

    began = time.perf_counter()
    result = abmda.run(study(options.case), seed=options.seed, cores=options.cores, quiet=True)
    seconds = time.perf_counter() - began
    draws = {str(name): each.values for name, each in result.posterior.items()}
    draws["log recruitment"] = np.log(draws["recruitment"])
    draws["logit survival"] = logit(draws["survival"])
    table = published(options.case)
    table["mean"] = [draws[name].mean() for name in table.index]
    table["sd"] = [draws[name].std() for name in table.index]
    table["miss in se"] = (table["mean"] - table["estimate"]) / table["se"]
    print(table.round(3).to_string())
    holds = result.converged and len(table) == 12 and table["miss in se"].abs().max() <= 0.5
    least = result.summary()["ess"].min()
    print(f"{'holds' if holds else 'fails'}: {seconds:.0f} s, least ESS {least:.0f}")
    return not holds


if __name__ == "__main__":
    sys.exit(main())
