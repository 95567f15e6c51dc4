"""The public functions, which take their inputs in the forms that users have them."""
