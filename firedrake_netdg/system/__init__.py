"""Parts, the couplings between them, and how any number of both are solved or stepped."""
