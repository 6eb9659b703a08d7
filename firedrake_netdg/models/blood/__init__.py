"""Blood: its flow, its viscosity, and how its red cells part at branches."""
