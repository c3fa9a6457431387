"""A photon Monte Carlo: decay, transport in water, and detection."""
