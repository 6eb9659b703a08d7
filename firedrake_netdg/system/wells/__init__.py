"""Wells as parts of a system: where they meet a mesh, and the terms for a flow and a solute."""
