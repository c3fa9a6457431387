"""From singles to the positrons' lifetime: in regions, and as images."""
