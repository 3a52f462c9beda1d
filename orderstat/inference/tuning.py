"""The second opinion's tuned constants.

Each was set by simulation, for at most 6.5% of false claims without a warning and at most 5% of clean runs warned.
A hint is a p-value below which the data start a second opinion. A margin is how far beyond its critical z a claim
must lie.
"""

# Hints

HINT = 0.2
"""A hint only starts a second opinion, so it is sensitive: one clean sample in five gives one."""
CLEAR_HINT = HINT / 10
"""Above this, a hint of unequal spread in least squares is faint."""
FURTHER_HINT = HINT / 4
"""For one of several looks at the same data: proportional odds or hazards, random slopes, or people's spread."""
SMALLEST_GROUP_HINT = 0.75 * HINT
"""That the smallest group changes more over time than the others, which is the direction in which pooling misleads."""
SPREAD_HINT = 0.4
"""Outside least squares. A small group that misleads by chance seldom shows its spread clearly."""
CLEAR_SPREAD_HINT = 0.1
"""Above this, that hint is faint."""
MIXED_ROWS_FACTOR = 4
"""Multiplies that p-value for a mixed model's rows, which are so many that a spread which matters shows clearly."""
SKEW_Z = 2
"""Skewness counts from this many standard errors on."""
REPEATED_SKEW_Z = 2.6
"""Higher for repeated measures: there are two looks, and a person's values are not independent."""
ONE_GROUP_SKEW_Z = 3.3
"""Higher still for the most skewed of many groups."""
EXTREME_LEVERAGE = 0.1
"""Beyond this, a few rows decide a sandwich, and cannot confirm that the spread is equal."""
DOMINANT_LEVERAGE = 0.5
"""Beyond this, a meta-regression's errors depend much on the estimate of `tau^2`, which Knapp and Hartung ignore."""
CURVE_HINT = 0.05
"""That a curve misses the data. A flexible one is far less certain, so even true claims often fall after a hint."""
CURVE_MISFIT = 0.001
"""That the misfit is plain enough to mention beside every estimate. Clean data should almost never get the remark."""
MOST_CURVE_CHECKS = 40
"""With more columns than this, the groups' curves are checked together."""

# Margins

SKEW_MARGIN = 2.4
"""By Edgeworth's expansion, skew moves the 5% point of t by about skewness / sqrt(n). This multiplies that, because a
sample that makes a false claim is one that lacks its outliers, and shows less than half of the true skewness."""
LARGEST_MARGIN = 1.5
"""Skew cannot account for a larger z than this adds."""
LEVERAGE_MARGIN = (2, 0.5)
"""Where a few extreme rows decide a sandwich: so many times the largest leverage, and at most so much."""
IMBALANCE_MARGIN = (0.1, 0.4)
"""Where groups' covariances differ and no weaker model exists: an intercept, and a slope by the log of the ratio of
their sizes, with which the pooled test's error grows."""
WIDE_GROUP_MARGIN = 1.2
"""Over the root of its size. A widely spread group of counts or amounts is skewed too, so its sandwich is liberal."""
CROSSED_MARGIN = 0.6
"""A sandwich over one grouping leaves out the random slopes of another."""
NO_WEAKER_MARGIN = 0.7
"""Where the weaker model cannot be fitted, as when a group has a single row."""
HEAVY_TAIL_MARGIN = 1.5
"""Times sqrt(excess kurtosis / n), which is the order of the error of a standard deviation in `Std[...]`."""
FEW_IMPUTATIONS_MARGIN = 0.9
"""Over the degrees of freedom of the variance between imputations."""

# Agreement

LEEWAY = 1.1
"""A p-value just over the level is no disagreement: on clean data the two models differ by that much."""
LEEWAY_AFTER_FAINT_HINT = (1.5, 2.7)
"""More of that for a whole test, and for many comparisons, of which one is often near the level. After a faint hint,
the weaker model differs mostly by its fewer degrees of freedom."""
