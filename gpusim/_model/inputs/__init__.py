"""Tables, dates and text files as people save them, read into plain values."""
