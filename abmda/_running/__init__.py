"""Running Markov chains until their draws are enough. A run goes like this:

1. `settings` checks what was asked, and `set_up` times the reading and tracing of the study.
2. `whole_run` chooses a sampler, or takes up a checkpoint from `storage`.
3. `rounds` advances all the chains a little at a time: to their starts, through warm-up, and then
   by draws. In a *round* each chain does one of the `segments`, on one of the `workers`, and `pace`
   sets its length by the clock.
4. After each round, `storage` appends the draws and replaces the checkpoint, `convergence` says
   whether to stop, and `display` shows the progress.
5. `whole_run` builds the Result, also when `signals` has heard Ctrl-C.

All that it knows of samplers is `_samplers.chain.Chain`.
"""
