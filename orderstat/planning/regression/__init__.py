"""Planning a study that `fit_regression` will analyse."""
