"""Standard curves: steady responses against concentration, and unknowns that are read off them. No solver is needed.

`plateaus` turns a staircase into standards. `least_squares` fits a line, a hyperbola or a Hill curve to those,
`scatter` learns their noise, and `curve` joins the two into intervals. `calibration` adds the `limits` and the
`findings`. `unknowns` reads samples off the curve.

In names, the `midpoint` is the concentration of half the full response, which for a hyperbola is KD. The `baseline` is
the response at zero concentration, and the `top` is that at saturation, even if the signal falls to it.
A staircase is one run whose concentration goes through several steps. The plain isotherm is the hyperbola that is
fitted, with no baseline, if the user names no curve. A law is one candidate for how the noise depends on the signal.
"""
