"""One module for each format of recording. `catalogue` chooses among them."""
