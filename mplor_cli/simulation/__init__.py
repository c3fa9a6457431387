"""`mplor simulate`: a photon Monte Carlo of a scan. The images use it too, for their corrections."""
