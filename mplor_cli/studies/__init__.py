"""The paper's studies: sweeps, the bootstrap, and their reports."""
