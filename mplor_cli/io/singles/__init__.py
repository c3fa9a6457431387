"""Singles, in whatever form GATE or a detector wrote them."""
