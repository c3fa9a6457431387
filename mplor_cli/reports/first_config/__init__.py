"""`mplor init`: write the example configs, or a config that suits the user's singles."""
