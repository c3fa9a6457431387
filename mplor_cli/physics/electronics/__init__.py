"""What a scan shows of each channel's gain and clock."""
