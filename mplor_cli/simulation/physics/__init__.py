"""Decay, positron range, photon transport and detection, as compiled loops."""
