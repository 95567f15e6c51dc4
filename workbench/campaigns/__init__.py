"""Campaigns: sweeps over a case's keys, which judge the reduced models against FEM at every point.

`plan` reads the file, `runner` runs it with `pools` and `point`, `store` keeps the results, and `report` sums them up.
"""
