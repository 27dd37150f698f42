"""The `exact` and `upto` schemes: offering a payment, signing one, and learning whether its money moved."""
