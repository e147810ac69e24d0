"""The values of properties, each between two bounds."""
