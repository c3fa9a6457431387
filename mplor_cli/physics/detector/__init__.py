"""A detector's blocks and losses, and the summary of its singles that every file keeps."""
