"""The readings that depend on several counts. They are no part of P̃, but of its correction."""

from abmda._jit import kernel
from abmda._problem.joint import nearest_joint
from abmda._samplers.basis.walk import Walk


@kernel
def weigh_joint_readings(walk: Walk, edited: int) -> None:
    """Of the first so many counts that the edit touched."""
    joint, edit = walk.network.joint, walk.edit
    for i in range(edited):
        count = edit.touched[i]
        for j in range(joint.reader_start[count], joint.reader_start[count + 1]):
            reading = joint.reader[j]
            if count == _first_changed(walk, reading):  # so that each is weighed once
                after, barred = joint_reading(walk, reading, 0)
                before, was_barred = joint_reading(walk, reading, 1)
                edit.log_correction += after - before
                edit.barred += barred - was_barred


@kernel
def joint_reading(walk: Walk, reading: int, undone: int) -> tuple[float, int]:
    """Its log likelihood and its distance from one that is not zero; with `undone`, pre-edit."""
    joint = walk.network.joint
    first = joint.input_start[reading]
    for k in range(joint.input_start[reading + 1] - first):
        count = joint.input_factor[first + k]
        n = walk.counts[count] - undone * walk.edit.change[count] if count >= 0 else 0
        walk.tables.inputs[k] = n
    return nearest_joint(walk.tape, joint, walk.tables, reading, True)


@kernel
def _first_changed(walk: Walk, reading: int) -> int:
    joint = walk.network.joint
    for i in range(joint.input_start[reading], joint.input_start[reading + 1]):
        count = joint.input_factor[i]
        if count >= 0 and walk.edit.change[count]:
            return count + 0
    return -1
