"""A real detector: its blocks and losses, and what a summary of its singles shows of them."""
