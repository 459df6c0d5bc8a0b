# Resampling p-values for the ordinary t statistic of one contrast, on complete, unweighted data.
#
#   twslm_permutation(values, design, contrast)
#   twslm_bootstrap(values, design, contrast, draws)
#
# values  Normalised, arrays x genes.
# design  One column, for which the signs of the arrays change in every way; or two groups of
#         arrays, which are exchanged in every way.
# draws   Samples x arrays: the rows of the residuals that each bootstrap sample takes.
#
# Both give `p_value`, and `p_westfall_young` by the step-down maximum t.
twslm_permutation <- function(values, design, contrast) {
  design <- as.matrix(design)
  drawn <- if (ncol(design) == 1) {
    signs <- as.matrix(expand.grid(rep(list(c(1, -1)), nrow(design))))
    apply(signs, 1, function(sign) twslm_t(sign * values, design, contrast))
  } else {
    first <- apply(design, 1, identical, design[1, ])
    combn(nrow(design), sum(first), function(chosen) {
      rows <- ifelse(seq_along(first) %in% chosen, 1, which(!first)[1])
      twslm_t(values, design[rows, ], contrast)
    })
  }
  twslm_resampled(twslm_t(values, design, contrast), drawn)
}

twslm_bootstrap <- function(values, design, contrast, draws) {
  design <- as.matrix(design)
  residuals <- scale(lm.fit(design, values)$residuals, scale = FALSE)
  drawn <- apply(draws, 1, function(rows) twslm_t(residuals[rows, ], design, contrast))
  observed <- twslm_t(values, design, contrast)
  twslm_resampled(observed, cbind(observed, drawn)) # The data count as one more sample.
}

twslm_t <- function(values, design, contrast) {
  fit <- lm.fit(design, values)
  variance <- colSums(fit$residuals^2) / fit$df.residual
  variance[variance < 1e-24 * colSums(values^2)] <- 0 # A sample that repeats one row has no spread.
  unscaled <- c(contrast %*% solve(crossprod(design), contrast))
  abs(c(contrast %*% fit$coefficients)) / sqrt(variance * unscaled)
}

# `drawn` is genes x samples.
twslm_resampled <- function(observed, drawn) {
  reached <- observed * (1 - 1e-9)
  steps <- vapply(seq_along(observed), function(gene) {
    weaker <- drawn[observed <= observed[gene], , drop = FALSE]
    mean(colSums(weaker >= reached[gene]) > 0)
  }, 0)
  list(
    p_value = unname(rowMeans(drawn >= reached)),
    p_westfall_young = vapply(unname(observed), function(t) max(steps[observed >= t]), 0)
  )
}
