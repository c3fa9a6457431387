"""From singles to list-mode. The data pass through `singles`, `coincidences`, `assignment` and `listmode`.

Start at `steps.py`, which joins those folders into `blur`, `coincide`, `assign` and `run`.
"""
