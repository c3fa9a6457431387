"""Read text tables as spreadsheets and scripts save them: singles, crystals, channel maps and calibrations."""
