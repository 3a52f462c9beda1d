# Fits the jobs in the folder given. Log-likelihoods are written with the constants that orderstat's have.
suppressMessages({library(survival); library(MASS)})
folder <- commandArgs(trailingOnly = TRUE)[1]

fit_one <- function(job) {
  data <- read.csv(file.path(folder, paste0(job$seed, ".csv")))
  data$x <- as.numeric(scale(data$x))
  data$rating <- factor(data$rating)
  formula <- as.formula(job$formula)
  family <- if (is.null(job$family)) NULL else switch(job$family,
    binomial = binomial(job$link), poisson = poisson(), gamma = Gamma(job$link), `negative-binomial` = glmmTMB::nbinom2())
  strict <- glm.control(epsilon = 1e-12, maxit = 200)
  fit <- switch(job$peer,
    glm = glm(formula, family, data, control = strict),
    glm.nb = glm.nb(formula, data, control = glm.control(maxit = 100)),
    clm = ordinal::clm(formula, data = data, link = job$link),
    coxph = coxph(formula, data, control = coxph.control(iter.max = 100)),
    rma = metafor::rma(formula, v, data = data, test = "knha", control = list(stepadj = 0.5, maxiter = 1000, threshold = 1e-9)),
    lmer = lme4::lmer(formula, data),
    glmmTMB = glmmTMB::glmmTMB(formula, data, family),
    clmm = ordinal::clmm(formula, data = data, link = job$link))
  # Where the shape runs off to infinity, glmmTMB's likelihood is rounding error. The limit is Poisson's.
  if (job$peer == "glmmTMB" && job$family == "negative-binomial" && sigma(fit) > 1e7) fit <- glmmTMB::glmmTMB(formula, data, poisson())

  loglik <- if (job$peer == "glmmTMB") -fit$fit$objective else as.numeric(logLik(fit))
  if (job$peer == "glm" && !fit$converged) loglik <- NA
  if (job$peer == "glm.nb") loglik <- sum(dnbinom(data$wide, fit$theta, mu = fitted(fit), log = TRUE))
  if (startsWith(job$formula, "cbind")) loglik <- loglik - sum(lchoose(data$yes + data$no, data$yes))
  if (job$peer == "glm" && job$family == "gamma") {
    shape <- gamma.shape(fit, it.lim = 100)$alpha
    loglik <- loglik * 0 + sum(dgamma(data$amount, shape, shape / fitted(fit), log = TRUE))
  }
  # A restricted likelihood depends on the scale of the design, whose columns are orthogonal in orderstat.
  x <- model.matrix(~ g + x, data)
  if (job$peer == "lmer") loglik <- loglik + determinant(crossprod(x) / nrow(x))$modulus / 2
  if (job$peer == "rma") loglik <- loglik - ncol(x) * log(nrow(x)) / 2

  beta <- switch(job$peer, lmer = lme4::fixef(fit), glmmTMB = glmmTMB::fixef(fit)$cond, coef(fit))
  se <- tryCatch(sqrt((if (job$peer == "glmmTMB") vcov(fit)$cond else vcov(fit))["gc", "gc"]), error = function(e) NA)
  c(loglik = loglik, estimate = beta[["gc"]], se = se)
}

jobs <- jsonlite::read_json(file.path(folder, "jobs.json"))
failed <- function(error) c(loglik = NA, estimate = NA, se = NA)
fits <- t(sapply(jobs, function(job) tryCatch(suppressMessages(suppressWarnings(fit_one(job))), error = failed)))
write.csv(fits, file.path(folder, "fits.csv"), row.names = FALSE)
