"""The user's attenuation map: its unit, and which of its voxels are the object."""
