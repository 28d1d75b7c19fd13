"""Decision forests in one form, whatever library trained them."""
