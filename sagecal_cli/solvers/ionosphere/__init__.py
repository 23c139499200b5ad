"""``--mode ionosphere``: SAGE with a turbulent layer as the prior of its M step."""
