"""Filters, which take observations a window of time after another, and forecasts.

1. A `stream` stands at the last time assimilated. Its `rows` say which observations are new.
2. For each window it asks one of the `methods` for its next state, and an estimate.
   - The baselines only simulate and weigh, with `windows.ensemble`.
   - Resample-move and the cycle extend their `chains` by forecasts, cut a Problem for the last few
     steps with `windows.window`, and move each chain on that.
3. `history` keeps what each window found, and `outcome` makes a Result of it.

`whole_filter` drives a stream for the command, and `abmda.Filter` does for scripts. `forecast`
runs the model on from the draws of a filter or a run.
"""
