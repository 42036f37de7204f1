"""From what a charger's meter reports to what its car has drawn, and how."""
