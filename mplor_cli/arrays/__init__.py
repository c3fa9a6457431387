"""The steps on awkward arrays, for notebooks. They are doors to `events`, and hold no physics."""
