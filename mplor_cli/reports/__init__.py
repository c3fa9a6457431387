"""What a user reads: a description of files, an evaluation, and configs to start from."""
