"""What a sample of singles shows about the scanner and the isotope, on arrays. The checks and `init` use it."""
