"""The weight of the readings that depend on several sums. One of likelihood zero is a violation."""

from abmda._jit import kernel
from abmda._jit.unchecked import checked
from abmda._problem.joint import nearest_joint
from abmda._samplers.lineage.records import Forest


@kernel
def weigh_joint_readings(f: Forest, factor: int, sign: int) -> None:
    """Put the readings of this factor into the move's ratio, or with `sign` -1 take them out."""
    joint = f.layout.joint
    for i in range(joint.reader_start[factor], joint.reader_start[factor + 1]):
        log_likelihood, violations = joint_reading(f, joint.reader[i])
        f.now.log_ratio += sign * (log_likelihood + violations * f.tuning.log_delta)
        f.now.violations += sign * violations


@kernel
def joint_reading(f: Forest, reading: int) -> tuple[float, int]:
    joint = f.layout.joint
    first = joint.input_start[reading]
    for k in range(joint.input_start[reading + 1] - first):
        factor = joint.input_factor[first + k]
        f.tables.inputs[k] = f.factors[factor].n if factor >= 0 else 0
    return nearest_joint(checked(f.layout.tape), checked(joint), checked(f.tables), reading, True)
