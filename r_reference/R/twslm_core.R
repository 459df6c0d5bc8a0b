# The two steps between which the core anchor alternates, each given the result of the other.
#
#   twslm_held_curves(y, x, design, ..., tested, hold, target, slack, gain)
#
# `...` is as for twslm_lm. The last `tested` columns of the design, V, carry the tested effects.
# With P and P0 a gene's weights W less their projection on all columns and on the untested ones,
# and e = y - f, the curves minimise the sum over genes of `gain` times
#
#   e'Pe + hold (e - V target)'(P0 - P)(e - V target) + slack e'(W - P0)e.
#
# `hold`, `slack` and `gain` have a number a gene, and `target` a row. Gives f, as arrays x spots.
twslm_held_curves <- function(..., tested, hold, target, slack, gain) {
  model <- twslm_model(...)
  basis <- twslm_curve_columns(model)
  target <- matrix(target, model$genes)
  is_tested <- seq_len(ncol(model$z)) > ncol(model$z) - tested
  left <- right <- 0
  for (gene in which(lengths(model$gene_rows) > 0)) {
    rows <- model$gene_rows[[gene]]
    z <- model$z[rows, , drop = FALSE]
    root <- diag(sqrt(model$w[rows]), length(rows))
    without <- function(columns) crossprod(qr.resid(qr(root %*% columns), root))
    P <- without(z)
    P0 <- without(z[, !is_tested, drop = FALSE])
    held <- hold[gene] * (P0 - P)
    all <- P + held + slack[gene] * (root^2 - P0)
    B <- basis[rows, , drop = FALSE]
    aim <- z[, is_tested, drop = FALSE] %*% target[gene, ]
    left <- left + gain[gene] * crossprod(B, all %*% B)
    right <- right + gain[gene] * crossprod(B, all %*% model$y[rows] - held %*% aim)
  }
  twslm_matrix(model, basis %*% twslm_inverse(left) %*% right)
}

# The posterior of effects that have the prior sum(share N(mean, sd^2)), the core first.
# The posterior mean is (1 - hold) estimate + hold target.
twslm_membership <- function(estimate, se, share, mean, sd) {
  total <- outer(c(se)^2, c(sd)^2, `+`)
  component <- col(total)
  logs <- array(dnorm(c(estimate), mean[component], sqrt(total), log = TRUE), dim(total))
  logs <- logs + log(share[component])
  chance <- prop.table(exp(logs - apply(logs, 1, max)), 1)
  shrunk <- chance * c(se)^2 / total
  list(core = chance[, 1], hold = rowSums(shrunk), target = c(shrunk %*% c(mean)) / rowSums(shrunk))
}
