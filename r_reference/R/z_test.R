# The z test of Fan, Feng and Niu (2010), from the full covariance matrix of each gene's spots.
# Y and X are spots by arrays, with NA for what is missing.

fan_z_test <- function(Y, X, gene, design, contrast) {
  curve <- fan_variance(Y, X, gene, design)
  rho <- curve$correlation
  d <- fan_long(Y, X, if (is.null(gene)) seq_len(nrow(Y)) else gene)
  d$sd <- sqrt(approx(curve$intensity, curve$variance, d$x, rule = 2)$y)
  genes <- factor(d$gene, if (is.null(gene)) seq_len(nrow(Y)) else unique(gene))
  found <- vapply(split(d, genes), function(g) {
    if (nrow(g) == 0) {
      return(c(NA_real_, NA_real_))
    }
    Z <- design[g$array, , drop = FALSE]
    if (qr(rbind(Z, contrast))$rank > qr(Z)$rank) {
      return(c(NA_real_, NA_real_))
    }
    size <- ave(g$y, g$array, FUN = length)
    correlation <- outer(g$array, g$array, "==") * pmax(rho, -0.9 / pmax(size - 1, 1))
    diag(correlation) <- 1
    weighted <- t(solve(correlation, Z))
    loading <- c(contrast %*% MASS::ginv(weighted %*% Z) %*% weighted)
    c(sum(loading * g$y), sqrt(c((loading * g$sd) %*% correlation %*% (loading * g$sd))))
  }, numeric(2))
  list(log_fc = found[1, ], se = found[2, ], p_value = 2 * pnorm(-abs(found[1, ] / found[2, ])))
}
