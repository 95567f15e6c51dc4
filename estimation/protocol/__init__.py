"""Finding the injections in measured curves, by the kinetic fit that each possible protocol gives.

Start at `search.find_protocol`. The curves are binned into `sensorgrams`, whose gaps and `corners` suggest
`proposals`. `scoring` fits one-to-one `binding` and its `linear_terms` under each `schedule`, with `whitening` for
correlated residuals. `contest` picks the winner, and `timing` refines and rounds its times. `windows` sets a loading
or a regeneration aside, and `offsets` chooses what a calibration must fit beside the binding.

A switch is the start or the stop of an injection, and a level is its concentration as a share of the highest. A wash
is the buffer after it. A gap is a stretch with no samples, which some exports leave around each switch.
"""
