"""After `abmda compile`, studies that it has never seen need no further kernel."""

import subprocess
import sys
from pathlib import Path

SCRIPT = """
import gc, warnings
import abmda
from abmda._cli import main
from abmda._jit.linking import Kernel
from benchmarks.herds import herd
from benchmarks.towns import outbreak

def loaded():
    kernels = (each for each in gc.get_objects() if type(each) is Kernel)
    return {(each.__name__, sig) for each in kernels for sig in each.overloads}

try:
    main(["compile", "--cores", "1"])
except SystemExit as end:
    assert not end.code
before = loaded()
warnings.simplefilter("ignore")
hunt = abmda.Study(
    abmda.load_model("predator-prey", size=4),
    3,
    inject=[abmda.Inject("bernoulli", where={"t": 0}, p=0.2)],
    observe=[abmda.Observe("exact-count")],
)
twins = [abmda.simulate(hunt, seed=1, share=0.2).study, outbreak(1, 5000, 30).study]
for study in [*twins, herd(8, 6, None)[0], herd(8, 6, 5.0)[0]]:
    abmda.run(study, seed=1, chains=1, draws=4, quiet=True)
print("new:", sorted(name for name, _ in loaded() - before))
"""


def test_it_compiles_what_other_studies_need():
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("Compiling into ")
    assert done.stdout.splitlines()[-1] == "new: []"
