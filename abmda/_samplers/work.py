"""The one unit of work, which is about a nanosecond.

Samplers share out their effort, and `auto` compares them, by work that is counted and never timed,
so that a seed fixes the draws on any machine. One multiplication in a dense loop counts as 1.
"""

KERNEL_UNIT = 100  # the lineage and basis kernels count 1 for each agent or edge that they handle
CALL_WORK = 20_000  # of calling a kernel from Python, with the little arithmetic around it
