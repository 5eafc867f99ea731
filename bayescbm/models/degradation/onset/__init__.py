"""A healthy stage of unknown length, and then any process of wear."""
