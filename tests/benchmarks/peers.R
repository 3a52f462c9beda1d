# Times the installed R packages on the inputs in the folder given, and prints "name seconds" lines.
folder <- commandArgs(trailingOnly = TRUE)[1]
input <- function(name) read.csv(file.path(folder, paste0(name, ".csv")))
report <- function(name, work, repeats = 3, inner = 1) {
  times <- replicate(repeats, system.time(for (i in seq_len(inner)) work())[["elapsed"]] / inner)
  cat("TIME", name, min(times), "\n")
}

if (suppressWarnings(suppressMessages(require(restriktor, quietly = TRUE)))) {
  cat("VERSION restriktor", format(packageVersion("restriktor")), "\n")
  for (q in c(10, 12)) {
    cov <- unname(as.matrix(input(paste0("cov", q))))
    fit <- function() restriktor:::con_weights(cov, meq = 0L, tolerance = 1e-15, ridge_constant = 1e-5)
    report(paste0("exact", q), fit, repeats = 2)
  }
  for (q in c(3, 8, 12)) {
    cov <- unname(as.matrix(input(paste0("cov", q))))
    # One chunk, so that it cannot stop early.
    report(paste0("simulated", q), function() con_weights_boot(cov, diag(q), 0L, R = 1e5L, chunk_size = 1e5L))
  }
  anger <- input("anger")
  anger$Age <- anger$Age - mean(anger$Age)
  # Its bootstrap cannot refit a formula with this interaction, so the columns are spelt out.
  design <- data.frame(Anger = anger$Anger, model.matrix(~ -1 + Group + Group:Age, anger))
  model <- lm(reformulate(names(design)[-1], "Anger", intercept = FALSE), design)
  order <- "GroupNo < GroupPhysical; GroupPhysical < GroupBehavioral; GroupBehavioral < GroupBoth"
  report("test", function() iht(model, constraints = order), inner = 30)
  restricted <- restriktor(model, constraints = order)
  report("bootstrap1000", function() iht(restricted, type = "A", boot = "parametric", R = 1000))
  for (count in c(4, 8)) {
    data <- input(paste0("groups", count))
    chain <- paste0("g", letters[1:count], collapse = " < ")
    report(paste0("groups", count), function() capture.output(print(iht(lm(y ~ -1 + g, data), constraints = chain))), inner = 5)
  }
  set.seed(1)
  cells <- lm(y ~ -1 + m, data.frame(y = rnorm(150), m = factor(sample(0:5, 150, replace = TRUE))))
  both_ways <- "m0 < m1; m1 < m2; m3 < m4; m4 < m5; m0 < m3; m1 < m4; m2 < m5"
  report("table", function() suppressMessages(iht(restriktor(cells, constraints = both_ways, mix_weights = "boot"))), repeats = 2)
  weighed <- goric(c(a = 0, b = 0.2, c = 0.5, d = 0.6), VCOV = diag(4) / 25, hypotheses = list(H1 = "a < b < c < d"),
                   comparison = "complement", type = "gorica")
  report("benchmark", function() capture.output(benchmark(weighed, iter = 200)), repeats = 1)
}

if (file.exists(file.path(folder, "latent.csv")) &&
    suppressWarnings(suppressMessages(require(EffectLiteR, quietly = TRUE)))) {
  cat("VERSION EffectLiteR", format(packageVersion("EffectLiteR")), "\n")
  data <- input("latent")
  measurement <- generateMeasurementModel(
    names = c("pre", "post"), indicators = list(pre = c("y11", "y21", "y31"), post = c("y12", "y22", "y32")),
    ncells = 6, model = c("tau-cong", "tau-cong")
  )
  fit <- function() effectLite(y = "post", x = "x", k = "k", z = "pre", control = "0", measurement = measurement, data = data)
  report("latent_fit", fit)
  fitted <- fit()
  report("latent_test", function() effectLite_iht(fitted, constraints = "Eg1 > Eg2; Eg2 > 0"), repeats = 1)
}


if (suppressWarnings(suppressMessages(require(lmerTest, quietly = TRUE) && require(emmeans, quietly = TRUE)))) {
  cat("VERSION lmerTest", format(packageVersion("lmerTest")), "\n")
  emm_options(lmer.df = "satterthwaite", lmerTest.limit = 1e6)
  sleep <- input("sleep")
  report("sleep", function() test(emtrends(lmer(Reaction ~ Days + (Days | Subject), sleep), ~1, var = "Days"), side = ">"))
  crossed <- input("crossed")
  report("crossed", function() {
    test(contrast(emmeans(lmer(y ~ g + (1 | person) + (1 | item), crossed), "g"), "consec"), side = ">")
  })
  report("binary_crossed", function() {
    fit <- glmer(y > 0 ~ g + (1 | person) + (1 | item), crossed, binomial)
    test(contrast(emmeans(fit, "g"), "consec"), side = ">")
  }, repeats = 1)
}

if (suppressWarnings(suppressMessages(require(ordinal, quietly = TRUE) && require(survival) && require(MASS)))) {
  for (package in c("ordinal", "survival", "MASS")) cat("VERSION", package, format(packageVersion(package)), "\n")
  for (rows in c(1000L, 100000L)) {
    data <- transform(input(paste0("families", rows)), g = factor(g), rating = factor(rating))
    fits <- list(
      glm = function() glm(binary ~ g + x + z, binomial, data),
      glm.poisson = function() glm(count ~ g + x + z, poisson, data),
      glm.gamma = function() glm(amount ~ g + x + z, Gamma("log"), data),
      glm.nb = function() glm.nb(wide ~ g + x + z, data),
      clm = function() clm(rating ~ g + x + z, data = data),
      coxph = function() coxph(Surv(time, died) ~ g + x + z, data)
    )
    for (name in names(fits)) report(paste0(name, rows), fits[[name]], inner = if (rows > 1000) 1 else 10)
  }
}
