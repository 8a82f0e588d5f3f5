import abmda
from abmda._problem.compile import Compiler, compile_problem
from tests.random_models import specify


class Counted(abmda.Model):
    axes, actions, calls = {"s": [0]}, ("go", "stay"), 0

    def __init__(self, seasonal):
        self.seasonal = seasonal

    def timestep(self, agent, world, p):
        self.calls += 1
        return "go" if self.seasonal and world.t % 2 else {"go": p.x, "stay": 1 - p.x}

    def effect(self, agent, action):
        return [agent]


def grown(model, steps):
    observe = [("poisson-count", {"t": steps}, 0)]
    return specify(model, steps, observe=observe, parameters={"x": abmda.Uniform(0, 1)})


def test_a_compiler_traces_once_unless_the_model_reads_the_time():
    for seasonal in (False, True):
        model, compiler = Counted(seasonal), Compiler()
        compiler.compile(grown(model, 1))
        calls = model.calls
        again = compiler.compile(grown(model, 4))
        assert (model.calls > calls) == seasonal
        assert again.fingerprint == compile_problem(grown(model, 4)).fingerprint
