"""The user's attenuation map: read it, find its unit, and keep only the object."""
