"""`study rates`: the count rates and each tracer's noise, over a sweep of config keys.

`points.py` makes a config for each point of the sweep. `counting.py` sorts a scan's events by the simulation's truth,
and `noise.py` turns those counts into noise-equivalent counts. `step.py` joins them, and `page.py` reports.
"""
