"""Every declared model, crossed with every verb and kind of hypothesis, on simulated data of four kinds."""
