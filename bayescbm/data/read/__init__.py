"""Reading files as people save them: from bytes to cells, to named columns, to a checked table."""
