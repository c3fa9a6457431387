"""What the events say about regions: their fitted levels, and how much each event moves a mean."""
