"""The problems that users solve, and their solutions."""
