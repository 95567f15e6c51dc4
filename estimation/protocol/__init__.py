"""Finding the injections in measured curves, by the kinetic fit that each possible protocol gives.

Start at `search.find_protocol`. The curves are binned into `sensorgrams`, whose gaps and `corners` suggest
`proposals`. `scoring` fits one-to-one `binding` under each `schedule`, and `timing` refines and rounds the winner's
times. `windows` sets a loading or a regeneration aside, and `offsets` chooses what a calibration must fit beside.
"""
