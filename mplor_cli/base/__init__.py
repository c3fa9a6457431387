"""What every layer shares: tables of events, units, errors, random streams and compilation."""
