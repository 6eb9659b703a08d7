"""Reading networks from files, and writing results. One module for each format."""
