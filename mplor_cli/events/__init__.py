"""From singles to list-mode: read, blur, group, assign and write. `steps` has the public functions."""
