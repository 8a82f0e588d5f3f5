"""How long `abmda run` takes to name one bad row added to the paper's 1,669 counts.

    python benchmarks/contradictions.py ../shared/cases/predator-prey-32 [--only WORD] [--show]

Each time is that of the whole command, with its defaults. The yardstick is one start for the counts
as they are. With --search-only, the time is that of the search alone, in CPU seconds.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np

import abmda
from abmda._polyhedron.start import find_start

BAD_ROWS = {
    "more than is injected": "0,prey,9,9,2",
    "a repeat that differs": "7,prey,4,5,1",
    "more than can arrive": "1,prey,20,20,6",
    "more than can be born": "3,prey,20,20,60",
    "Fermionic, early": "3,prey,20,20,7",
    "Fermionic, late": "12,prey,20,20,11",
    "Fermionic, by neighbours' neighbours": "5,predator,9..10,9..10,25",
    "a species dies out": "8,predator,*,*,0",
    "no way in": "9..10,predator,10..25,0..15,0",
    "an empty region": "11,predator,14..18,6..10,0",
    "a total below its parts": "3,prey,*,*,3",
    "a total too low to spread": "2,prey,*,*,2",
    "a total too low at the start": "0,predator,*,*,2",
    "a total too low, late": "10,predator,*,*,1",
    "a total too high": "0,prey,*,*,1000",
    "a total that grows too fast": "1,prey,*,*,2030",
}


def search(run_file: Path) -> tuple[float, int, str]:
    problem, began = abmda.load(run_file)._compile(), sum(os.times()[:4])
    code, message = 0, ""
    try:
        find_start(problem, np.zeros(0), np.random.default_rng(1))
    except abmda.AbmdaError as error:
        code, message = error.exit_code, str(error)
    return sum(os.times()[:4]) - began, code, message


def command(run_file: Path) -> tuple[float, int, str]:
    out, began = run_file.with_name("out"), perf_counter()
    arguments = ["run", str(run_file), "--out", str(out), "--seed", "1", "--quiet"]
    done = subprocess.run(
        [sys.executable, "-m", "abmda", *arguments], capture_output=True, text=True
    )
    return perf_counter() - began, done.returncode, done.stderr


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path)
    parser.add_argument("--only", default="", help="a word of the kinds to try")
    parser.add_argument("--search-only", action="store_true")
    parser.add_argument("--show", action="store_true", help="print the messages")
    options = parser.parse_args()

    search(options.case / "run.toml")  # compiles
    yardstick = search(options.case / "run.toml")[0]
    print(f"one start: {yardstick:.1f} s")
    print(f"{'bad row':38}{'seconds':>8}{'starts':>7}{'exit':>5}{'rows':>5}  named  minimal")
    counts = (options.case / "counts.csv").read_text().splitlines()
    for kind, row in BAD_ROWS.items():
        if options.only not in kind:
            continue
        with tempfile.TemporaryDirectory() as folder:
            run_file = Path(shutil.copyfile(options.case / "run.toml", Path(folder, "run.toml")))
            run_file.with_name("counts.csv").write_text("\n".join([*counts, row, ""]))
            seconds, code, message = (search if options.search_only else command)(run_file)
        lines = re.findall(r"counts.csv, line (\d+)", message)
        named, minimal = str(len(counts) + 1) in lines, code == 3 and "perhaps" not in message
        figures = f"{seconds:8.1f}{seconds / yardstick:7.1f}{code:5}{len(lines):5}"
        print(f"{kind:38}{figures}  {named!s:5}  {minimal}", flush=True)
        if options.show:
            print(message)


if __name__ == "__main__":
    main()
