"""Group singles into doubles and triples, and into the delayed events that estimate their randoms."""
