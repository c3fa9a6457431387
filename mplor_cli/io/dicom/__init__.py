"""DICOM: read a series of slices such as a CT, and write a PET series that lies on it."""
