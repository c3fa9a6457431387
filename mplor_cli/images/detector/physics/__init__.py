"""What the singles show of a detector's efficiency, faults and readout, on arrays."""
