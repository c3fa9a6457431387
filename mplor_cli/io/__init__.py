"""The files that several features share: ROOT trees, records, images, text tables, reports and scratch space."""
