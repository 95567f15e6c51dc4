"""Plots, none of which needs a screen.

Line plots that appear in both reports and files are `charts.chart.Chart`s, which are plain data. All other plots are
matplotlib figures, made and saved through `style`.
"""
