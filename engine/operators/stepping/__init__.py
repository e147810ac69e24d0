"""The one stepper, which takes the inflow of each tile from a storage form."""
