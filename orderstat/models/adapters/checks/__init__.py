"""The checks that the fits of several libraries share."""
