"""Tables of lives and readings: reading, checking and merging them."""
