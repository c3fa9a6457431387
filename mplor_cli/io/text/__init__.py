"""Tables as spreadsheets and scripts save them. Singles and crystals are both read with this."""
