"""From the input files to blocks of checked singles in time order."""
