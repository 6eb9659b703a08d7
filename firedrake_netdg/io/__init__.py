"""Reading networks from files, and writing results. Each format has a module in `formats`."""
