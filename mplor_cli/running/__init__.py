"""Jobs, workers, clusters and progress. Nothing here knows of PET."""
