# NoSeCoLoR, read plainly from Kepler, Crosby and Morgan (2002), for a complete matrix Y with a row
# a gene. `baseline` is the design under which nothing has changed: for intensities a column of
# ones, which gives the paper's a_k. The variance is fitted at `grid` and interpolated.
nosecolor_reference <- function(Y, level, design, baseline, contrast, grid, local = TRUE,
                                reweight = FALSE, share = 0.9, span = 0.5, degree = 1) {
  hat <- function(Z) if (ncol(Z)) Z %*% solve(crossprod(Z), t(Z)) else diag(0, nrow(Z))
  df <- nrow(design) - ncol(design)
  deviations <- Y - Y %*% hat(baseline)

  normalize <- function(weights) {
    normalized <- Y - apply(deviations, 2, function(y) {
      if (!local) {
        return(rep(weighted.mean(y, weights), length(y)))
      }
      fitted(loess(y ~ level, weights = weights, span = span, degree = degree, statistics = "none"))
    })
    ss <- rowSums((normalized - normalized %*% hat(design))^2)
    variance <- rep(mean(ss) / df, length(ss))
    if (local) {
      # With the gamma family, locfit takes a response as a sum of `weights` terms.
      fit <- locfit::locfit.raw(
        level, ss,
        weights = rep(df, length(ss)), alpha = span, deg = degree, family = "gamma", ev = grid
      )
      variance <- approx(grid, predict(fit), level, rule = 2)$y
    }
    effects <- normalized %*% (hat(design) - hat(baseline))
    list(normalized = normalized, variance = variance, change = rowSums(effects^2) / variance)
  }

  settle <- function(core, precision) {
    cores <- list(core)
    for (round in 1:100) {
      change <- normalize(core * precision)$change
      core <- change <= sort(change)[floor(share * length(change) + 0.5)]
      seen <- Position(function(earlier) all(earlier == core), cores)
      if (!is.na(seen)) {
        return(Reduce(`&`, cores[seen:round]))
      }
      cores[[round + 1]] <- core
    }
    core
  }

  precision <- 1
  core <- settle(rep(TRUE, nrow(Y)), precision)
  if (reweight) {
    precision <- 1 / normalize(core * precision)$variance
    core <- settle(core, precision)
  }
  fit <- normalize(core * precision)
  per_array <- design %*% solve(crossprod(design), contrast)
  log_fc <- drop(fit$normalized %*% per_array)
  list(
    normalized = fit$normalized, core = core, log_fc = log_fc,
    stat = log_fc / sqrt(fit$variance * sum(per_array^2))
  )
}
