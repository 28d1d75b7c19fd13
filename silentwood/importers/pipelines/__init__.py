"""A scikit-learn pipeline's steps, folded into the trees."""
