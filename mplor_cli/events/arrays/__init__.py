"""The steps from singles to list-mode on awkward arrays, for notebooks."""
