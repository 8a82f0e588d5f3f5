"""Random studies over the whole public API, each held against an independent answer.

Most faults sit where two features meet, so a seed picks its features from a design in which every
pair occurs, and then draws its numbers. The *oracle* simulates thousands of worlds of that study at
once, and weighs them by the likelihood of the readings. That is importance sampling, and it gives
the prior, the posterior, forecasts and leave-one-out scores, each with a Monte Carlo error.

The oracle is written from the docs with numpy and SciPy, and calls nothing of abmda's. The other
side uses only abmda's public names, so the same studies can be put to any release.

    python benchmarks/random_studies.py 0 2000 --processes 2    # a large batch
    python benchmarks/random_studies.py 17                      # one study, in detail

| File | Job |
| --- | --- |
| `features` | The features, and the pairs that cannot meet |
| `design` | The features of each seed |
| `plan` | The numbers of a study's model |
| `laws`, `spaces`, `priors`, `injections`, `operators` | Each for abmda, beside its exact meaning |
| `model`, `tables`, `formulas` | The timestep, the readings and arguments, as a user writes them |
| `exact`, `worlds`, `readings` | The oracle's distributions, simulator and likelihood |
| `case` | One seed's study, with its weighed worlds |
| `scores`, `checks` | How far an answer is from the oracle's, and what is asked of abmda |

To add a feature:

1. Add its level, or a new factor, to `FACTORS` in `features`. A new entry of `LAWS`, `OPERATORS` or
   `INJECTIONS` is a level already. Give it a small weight if it is slow. If the docs rule out some
   pair with it, add that to `_EXCLUDED`.
2. Write it for abmda. A way for agents to act, such as births, goes in `model`. Another kind of
   model, such as a simulator, is a class beside `Outbreak`, which `Case.study` chooses.
3. Write what the docs say that it means, in `worlds` or beside step 2. Do not read abmda's code for
   this, or the two will share their mistakes.
4. Run `python benchmarks/random_studies.py 0 1000 --with "FACTOR=LEVEL"`.

A new sampler is only a level of `sampler`. A new kind of answer, such as a scenario, is a function
in `checks` that returns scores, with a case in `test_checks.py` that fails on a wrong target.

A change to the features deals every seed a new study. So keep a fault that a seed has found as a
test of its own, never as that seed.
"""
