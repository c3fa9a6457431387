"""What a sample of singles shows about the set-up that made it, with no simulation truth."""
