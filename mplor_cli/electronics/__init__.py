"""`mplor calibrate`: find each channel's gain, saturation and clock from raw singles.

Start at `step.py`. The constants that it finds are applied in `events/singles/channels`, when singles are read.
"""
