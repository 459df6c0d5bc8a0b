# T1 to T4 of Fan, Feng and Niu (2010), section 4.1. Y and X are spots by arrays.

# A row for each gene on each array on which it has replicates.
fan_scatter <- function(Y, X, gene, design, pooled, calibrate) {
  d <- fan_within(Y, X, gene)
  s <- d[!duplicated(d$set), c("set", "array", "gene", "size")]
  total <- function(v) rowsum(v, d$set)[s$set, 1]
  s$squares <- total(d$e^2)
  s$absolute <- total(abs(d$e))
  if (pooled) {
    s$variance <- ave(s$squares, s$gene) / ave(s$size - 1, s$gene)
  } else {
    curve <- fan_variance(Y, X, gene, if (!calibrate) design)
    at <- function(v) approx(curve$intensity, v, d$x, rule = 2)$y
    weight <- if (calibrate) rep(1, nrow(d)) else at(curve$density)
    s$variance <- total(weight * at(curve$variance)) / total(weight)
  }
  n <- s$size
  r <- -1 / (n - 1)
  s$lambda <- sqrt(2 * n * (n - 1) / pi)
  s$kappa <- sqrt((n - 1) * (1 - 2 / pi) + 2 * (n - 1)^2 / pi * (sqrt(1 - r^2) + r * asin(r) - 1))
  s[s$variance > 0, ]
}

fan_validate <- function(Y, X, gene, design, pooled, calibrate) {
  s <- fan_scatter(Y, X, gene, design, pooled, calibrate)
  by_array <- function(v) c(tapply(v, factor(s$array, seq_len(ncol(Y))), sum))
  df <- s$size - 1
  sigma <- sqrt(s$variance)
  terms <- list(
    s$squares / sigma^2 - df, s$absolute / sigma - s$lambda,
    s$squares - df * sigma^2, s$absolute - s$lambda * sigma
  )
  sds <- list(sqrt(2 * df), s$kappa, sqrt(2 * df) * sigma^2, s$kappa * sigma)
  stat <- p_value <- matrix(NA_real_, ncol(Y), 4)
  for (k in 1:4) {
    sd <- sds[[k]]
    if (calibrate) {
      # The moments under permutation of each gene's scores among the arrays.
      score <- terms[[k]] / sd - ave(terms[[k]] / sd, s$gene)
      scale <- sqrt(by_array(sd^2 * ave(score^2, s$gene)))
      skew <- by_array(sd^3 * ave(score^3, s$gene)) / scale^3
      stat[, k] <- by_array(sd * score) / scale
    } else {
      skew <- numeric(ncol(Y))
      stat[, k] <- by_array(terms[[k]]) / sqrt(by_array(sd^2))
    }
    shape <- 4 / pmax(skew, 1e-3)^2
    skewed <- pgamma(shape + stat[, k] * sqrt(shape), shape, lower.tail = FALSE)
    p_value[, k] <- ifelse(skew > 1e-3, skewed, pnorm(-stat[, k]))
  }
  if (!calibrate) {
    stat[, 1] <- by_array(s$squares / sigma^2)
    p_value[, 1] <- pchisq(stat[, 1], by_array(df), lower.tail = FALSE)
  }
  list(stat = stat, p_value = p_value)
}
