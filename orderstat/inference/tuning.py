"""The second opinion's tuned constants.

Each was set by simulation, for at most 6.5% of false claims without a warning and at most 5% of clean runs warned.
A hint is a p-value below which the data start a second opinion. A margin is how far beyond its critical z a claim
must lie.
"""

# Hints

HINT = 0.2
"""The usual p-value for a hint. It only starts a second opinion, so it is lax: one clean sample in five gives one."""
CLEAR_HINT = HINT / 10
"""The p-value above which a hint of unequal spread in least squares is faint."""
FURTHER_HINT = HINT / 4
"""The hint for one of several looks at the data: proportional odds or hazards, random slopes, or people's spread."""
SMALLEST_GROUP_HINT = 0.75 * HINT
"""The hint that the smallest group changes more over time than the others, in which direction pooling misleads."""
SPREAD_HINT = 0.4
"""The hint of unequal spread outside least squares. It is lax, because a small group that misleads by chance seldom
shows its spread clearly."""
CLEAR_SPREAD_HINT = 0.1
"""The p-value above which a hint of unequal spread outside least squares is faint."""
MIXED_ROWS_FACTOR = 4
"""The multiplier of the p-value of unequal spread among a mixed model's rows. Those are so many that a spread which
matters shows clearly."""
SKEW_Z = 2
"""The number of standard errors from which the residuals' skewness counts."""
REPEATED_SKEW_Z = 2.6
"""The number of standard errors from which skewness counts in repeated measures. It is higher than `SKEW_Z`, because
there are two looks, and a person's values are not independent."""
ONE_GROUP_SKEW_Z = 3.3
"""The number of standard errors from which one group's skewness counts. It is high, as the most skewed of many groups
is tested."""
EXTREME_LEVERAGE = 0.1
"""The leverage beyond which a few rows decide a sandwich, and cannot confirm that the spread is equal."""
DOMINANT_LEVERAGE = 0.5
"""The leverage beyond which a meta-regression's errors depend much on the estimate of `tau^2`, which Knapp and Hartung
ignore."""
CURVE_HINT = 0.05
"""The hint that a curve misses the data. It is strict, because a flexible curve is far less certain, so that even true
claims often fall after a hint."""
CURVE_MISFIT = 0.001
"""The p-value below which a curve's misfit is mentioned beside every estimate. Clean data should almost never get the
remark."""
MOST_CURVE_CHECKS = 40
"""The most columns for which each group's curve is checked apart. With more, the curves are checked together."""

# Margins

SKEW_MARGIN = 2.4
"""The margin for skew, as a multiple of skewness / sqrt(n), by about which Edgeworth's expansion moves the 5% point of
t. It exceeds 1 because a sample that makes a false claim is one that lacks its outliers, and shows less than half of
the true skewness."""
LARGEST_MARGIN = 1.5
"""The cap on the margin for skew, which cannot account for a larger z than this adds."""
LEVERAGE_MARGIN = (2, 0.5)
"""The margin where a few extreme rows decide a sandwich: a multiple of the largest leverage, and its cap."""
IMBALANCE_MARGIN = (0.1, 0.4)
"""The margin where groups' covariances differ and no weaker model exists: an intercept, and a slope by the log of the
ratio of their sizes, with which the pooled test's error grows."""
WIDE_GROUP_MARGIN = 1.2
"""The margin for a widely spread group of counts or amounts, to be divided by the root of its size. Such a group is
skewed too, so its sandwich is liberal."""
CROSSED_MARGIN = 0.6
"""The margin for crossed groupings, where a sandwich over one leaves out the random slopes of another."""
NO_WEAKER_MARGIN = 0.7
"""The least margin where the weaker model cannot be fitted, as when a group has a single row."""
HEAVY_TAIL_MARGIN = 1.5
"""The margin for heavy tails, as a multiple of sqrt(excess kurtosis / n), which is the order of the error of a standard
deviation in `Std[...]`."""
FEW_IMPUTATIONS_MARGIN = 0.9
"""The margin for few imputations, to be divided by the degrees of freedom of the variance between them."""

# Agreement

LEEWAY = 1.1
"""The factor by which the weaker model's p-value may exceed the level, as two models differ so much on clean data."""
FEW_CLAIMS = 3
"""The most claims that count as few. A whole test makes no more, with its types A, B and C."""
LEEWAY_AFTER_FAINT_HINT = (1.5, 2.7)
"""The further factors on the level after a faint hint: for few claims, and for many, of which one is often near the
level. The weaker model then differs mostly by its fewer degrees of freedom."""
