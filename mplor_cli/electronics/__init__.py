"""`calibrate`: from raw singles to each channel's constants."""
