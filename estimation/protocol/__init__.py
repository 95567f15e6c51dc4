"""Finding the injections in measured curves whose file states no steps.

Start at `switches.find_pulses`. It cuts the mean curve into `segments`, reads rough pulses off those, and has
`switch_times` place each switch.
"""
