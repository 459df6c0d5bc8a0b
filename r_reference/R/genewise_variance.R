# The variance function of Fan, Feng and Niu (2010), and its comparators.
# Y and X are spots by arrays, with NA for what is missing; gene labels the spots.

# A row for each usable value, array by array.
fan_long <- function(Y, X, gene) {
  d <- data.frame(y = c(Y), x = c(X), array = c(col(Y)), gene = gene[row(Y)])
  d[!is.na(d$y) & !is.na(d$x), ]
}

# Residuals from the mean of each set, and Z = Br, with B the inverse of the matrix that turns
# variances into expected squared residuals. For two replicates it is singular (equation 18).
fan_sets <- function(d) {
  d$size <- ave(d$y, d$set, FUN = length)
  d <- d[d$size > 1, ]
  d$mean <- ave(d$y, d$set)
  d$e <- d$y - d$mean
  d$z <- ave(d$e^2, d$set, FUN = function(r) {
    n <- length(r)
    if (n == 2) 2 * r else solve((diag(n) - 1 / n)^2, r)
  })
  d$own <- ifelse(d$size == 2, 0.5, 1)
  d
}

fan_within <- function(Y, X, gene) {
  copies <- table(gene)
  most <- max(20, 2 * floor(median(copies[copies > 1])))
  d <- fan_long(Y, X, gene)
  d <- d[d$gene %in% names(copies)[copies <= most], ]
  d$set <- paste(d$array, d$gene)
  fan_sets(d)
}

fan_across <- function(Y, X, design) {
  d <- fan_long(Y, X, seq_len(nrow(Y)))
  sign <- apply(design, 1, function(row) sign(c(row[abs(row) > 1e-9], 0)[1]))
  cell <- apply(round(design * sign, 9), 1, paste, collapse = " ")
  if (all(sign != 0) && length(unique(cell)) == ncol(design)) {
    d$y <- d$y * sign[d$array]
    d$set <- paste(cell[d$array], d$gene)
    return(fan_sets(d))
  }
  d$set <- d$gene
  d$e <- d$own <- 0
  for (rows in split(seq_len(nrow(d)), d$gene)) {
    fit <- qr(design[d$array[rows], , drop = FALSE])
    d$e[rows] <- qr.resid(fit, d$y[rows])
    d$own[rows] <- 1 - rowSums(qr.Q(fit)[, seq_len(fit$rank), drop = FALSE]^2)
  }
  d <- d[d$own > 1e-9, ]
  d$z <- d$e^2 / d$own
  d
}

# Genes are dealt into 40 folds in order of intensity.
fan_folds <- function(d) {
  by_gene <- function(v) round(tapply(v, d$gene, mean), 9)
  level <- by_gene(d$x)
  dealt <- names(level)[order(level, by_gene(d$e^2))]
  (match(as.character(d$gene), dealt) - 1) %% 40 + 1
}

# Linear binning. The columns are all the data, then the data without each fold.
fan_bins <- function(x, y, fold, folds, grid) {
  at <- pmin(pmax((x - grid[1]) / (grid[2] - grid[1]), 0), length(grid) - 1)
  left <- pmin(floor(at), length(grid) - 2)
  cell <- c(left + 1, left + 2) + (fold - 1) * length(grid)
  total <- function(v) {
    binned <- matrix(0, length(grid), folds)
    binned[sort(unique(cell))] <- rowsum(c(1 - (at - left), at - left) * v, cell)
    rowSums(binned) - cbind(0, binned)
  }
  list(n = total(1), sum = total(y), grid = grid)
}

fan_widths <- function(bins, bandwidth, share) {
  n <- bins$n[, 1]
  vapply(seq_along(n), function(k) {
    reach <- 0
    while (sum(n[abs(seq_along(n) - k) <= reach]) < share * sum(n) * (1 - 1e-9)) reach <- reach + 1
    max(bandwidth, max(reach + 1, 2) * diff(bins$grid[1:2]))
  }, 0)
}

fan_kernel <- function(u) 70 / 81 * pmax(1 - abs(u)^3, 0)^3

fan_smooth <- function(bins, bandwidth, share, signed = FALSE) {
  widths <- fan_widths(bins, bandwidth, share)
  t(vapply(seq_along(widths), function(k) {
    u <- (bins$grid - bins$grid[k]) / widths[k]
    weight <- fan_kernel(u)
    mass <- colSums(weight * bins$n)
    centre <- colSums(weight * u * bins$n) / mass
    off <- outer(u, centre, "-")
    spread <- colSums(weight * off^2 * bins$n)
    slope <- ifelse(spread > 1e-3 * mass, colSums(weight * off * bins$sum) / spread, 0)
    level <- ifelse(mass > 1e-9, colSums(weight * bins$sum) / mass, sum(bins$sum) / sum(bins$n))
    fit <- ifelse(mass > 1e-9, level - slope * centre, level)
    if (signed) fit else pmax(fit, level / 2)
  }, numeric(ncol(bins$n))))
}

fan_cross_validate <- function(bins, share) {
  span <- diff(range(bins$grid))
  widths <- fan_widths(bins, span / 6, share)
  weight <- fan_kernel(outer(bins$grid, bins$grid, "-") / widths)
  level <- c(weight %*% bins$sum[, 1] / weight %*% bins$n[, 1])
  level <- pmax(level, 0.05 * sum(bins$sum[, 1]) / sum(bins$n[, 1]))
  held_out <- lapply(bins[c("n", "sum")], function(m) m[, 1] - m[, -1])
  tried <- span * exp(seq(log(1 / 24), log(1 / 2), length.out = 9))
  loss <- vapply(tried, function(h) {
    fit <- fan_smooth(bins, h, share)[, -1]
    sum((held_out$n * fit^2 - 2 * held_out$sum * fit) / level^2)
  }, 0)
  tried[which.min(loss)]
}

# Equation 13 for any design and unequal counts: from all genes, then without each fold.
fan_raw_correlation <- function(d, Y, gene, design) {
  spots <- split(seq_along(gene), gene)
  parts <- vapply(split(d, d$gene), function(g) {
    values <- Y[spots[[as.character(g$gene[1])]], , drop = FALSE]
    n <- colSums(!is.na(values))
    fit <- qr(design[n > 0, , drop = FALSE])
    free <- 1 - rowSums(qr.Q(fit)[, seq_len(fit$rank), drop = FALSE]^2)
    between <- qr.resid(fit, colMeans(values, na.rm = TRUE)[n > 0])
    c(sum(g$e^2), sum(1 - 1 / g$size), sum(between^2), sum(free), sum(free / n[n > 0]), g$fold[1])
  }, numeric(6))
  vapply(0:max(d$fold), function(without) {
    s <- rowSums(parts[, parts[6, ] != without, drop = FALSE])
    within <- s[1] / s[2]
    common <- (s[3] - within * s[5]) / s[4]
    min(common / (common + within), 0.999)
  }, 0)
}

# Equations 16 and 19, blended with the form for shared intensities; sigma1 by root finding.
fan_solve <- function(eta2, mass, own, shared, raw) {
  sigma2 <- sum(eta2 * mass) / (1 - raw)
  at <- function(sigma1) {
    rho <- min(raw * sigma2 / (shared * sigma2 + (1 - shared) * sigma1^2), 0.999)
    a <- shared * (1 - rho) + (1 - shared) * own
    b <- -2 * (1 - shared) * own * rho * sigma1
    c <- (1 - shared) * ((1 - own) * sigma2 + (2 * own - 1) * rho * sigma1^2) - eta2
    list(sigma = pmax((-b + sqrt(pmax(b^2 - 4 * a * c, 0))) / (2 * a), 0), rho = rho)
  }
  gap <- function(sigma1) sum(at(sigma1)$sigma * mass) - sigma1
  found <- at(uniroot(gap, c(1e-4, 2) * sqrt(sigma2), tol = 1e-14)$root)
  c(found$rho, found$sigma^2)
}

fan_jackknife <- function(fits) {
  folds <- ncol(fits) - 1
  sqrt((folds - 1)^2 / folds * apply(fits[, -1], 1, var))
}

# The curve, raised to its floor, with its 95% band.
fan_curve <- function(fits, floor) {
  floor <- pmax(floor, 1e-6 * mean(abs(fits[, 1])))
  variance <- pmax(fits[, 1], floor)
  relative <- ifelse(fits[, 1] < floor, 1, pmin(fan_jackknife(fits) / variance, 1))
  factor <- exp(qt(0.975, ncol(fits) - 2) * relative)
  list(variance = variance, lower = variance / factor, upper = variance * factor)
}

fan_grid <- function(x) seq(min(x), max(x), length.out = 201)

fan_share <- function(d) min(30 / length(unique(d$gene)), 0.5)

fan_estimate <- function(d, raw, aggregated, bandwidth) {
  grid <- fan_grid(d$x)
  share <- fan_share(d)
  bin <- function(part) fan_bins(part$x, part$z, part$fold, max(d$fold), grid)
  pooled <- bin(d)
  if (is.null(bandwidth)) bandwidth <- fan_cross_validate(pooled, share)
  centred <- d$x - mean(d$x)
  others <- ave(centred, d$set, FUN = function(v) (sum(v) - v) / max(length(v) - 1, 1))
  shared <- min(max(sum(centred * others) / sum(centred^2), 0), 1)
  position <- (ave(d$x, d$set, FUN = seq_along) - 1) %% floor(median(table(d$set)))
  raw <- rep_len(raw, max(d$fold) + 1)
  eta2 <- solved <- 0
  for (part in if (aggregated) list(d) else split(d, position)) {
    bins <- bin(part)
    smooth <- fan_smooth(bins, bandwidth, share)
    fits <- vapply(seq_along(raw), function(k) {
      fan_solve(smooth[, k], bins$n[, k] / sum(bins$n[, k]), mean(d$own), shared, raw[k])
    }, numeric(length(grid) + 1))
    eta2 <- eta2 + smooth * nrow(part) / nrow(d)
    solved <- solved + fits * nrow(part) / nrow(d)
  }
  rho <- solved[1, 1]
  widths <- fan_widths(pooled, bandwidth, share)
  density <- fan_kernel(outer(grid, grid, "-") / widths) %*% pooled$n[, 1] / (widths * nrow(d))
  c(
    fan_curve(solved[-1, ], fan_jackknife(eta2) / (1 - max(rho, 0) * shared)),
    list(intensity = grid, density = c(density), correlation = rho, bandwidth = bandwidth)
  )
}

fan_naive <- function(Y, X, gene, bandwidth) {
  d <- fan_long(Y, X, gene)
  grid <- fan_grid(d$x)
  d$e <- d$y - unsplit(lapply(split(d, d$array), function(a) {
    bins <- fan_bins(a$x, a$y, 1, 1, grid)
    curve <- fan_smooth(bins, bandwidth, min(30 / nrow(a), 0.5), signed = TRUE)[, 1]
    approx(grid, curve, a$x, rule = 2)$y
  }), d$array)
  fold <- fan_folds(d)
  fits <- fan_smooth(fan_bins(d$x, d$e^2, fold, max(fold), grid), bandwidth, fan_share(d))
  fan_curve(fits, fan_jackknife(fits))
}

# Carroll and Wang (2008), with quantiles of the contrast's cosine in place of random contrasts.
fan_simex <- function(d, permutation, bandwidth) {
  grid <- fan_grid(d$mean)
  share <- fan_share(d)
  folds <- max(d$fold)
  if (permutation) {
    d <- d[d$size > 2, ]
    without_each <- function(f) {
      ave(d$y, d$set, FUN = function(y) vapply(seq_along(y), function(i) f(y[-i]), 0))
    }
    d$mean <- without_each(mean)
    d$s2 <- without_each(var)
    d$size <- d$size - 1
  } else {
    d$s2 <- ave(d$y, d$set, FUN = var)
    d <- d[!duplicated(d$set), ]
  }
  cosines <- t(vapply(2:max(d$size), function(n) {
    p <- (1:24 - 0.5) / 24
    cosine <- if (n == 2) sign(p - 0.5) else 2 * qbeta(p, n / 2 - 1, n / 2 - 1) - 1
    cosine / sqrt(mean(cosine^2))
  }, numeric(24)))[d$size - 1, ]
  zeta <- seq(0, 2, by = 0.5)
  extrapolate <- predict(lm(diag(5) ~ zeta + I(zeta^2)), data.frame(zeta = -1))
  fits <- Reduce(`+`, lapply(seq_along(zeta), function(k) {
    w <- c(d$mean + sqrt(zeta[k] * d$s2 / d$size) * cosines)
    response <- if (permutation) (d$y - w)^2 else rep(d$s2, 24)
    inside <- abs(w - mean(grid)) <= diff(range(grid)) * (0.5 + 1e-9)
    bins <- fan_bins(w[inside], response[inside], rep(d$fold, 24)[inside], folds, grid)
    extrapolate[k] * fan_smooth(bins, bandwidth, share)
  }))
  fan_curve(fits, fan_jackknife(fits))
}

# Replicates are within arrays if gene is given, and otherwise across them.
fan_variance <- function(Y, X, gene, design, method = "aggregated", bandwidth = NULL) {
  if (method == "naive") {
    return(fan_naive(Y, X, if (is.null(gene)) seq_len(nrow(Y)) else gene, bandwidth))
  }
  d <- if (is.null(gene)) fan_across(Y, X, design) else fan_within(Y, X, gene)
  d$fold <- fan_folds(d)
  if (method %in% c("simex", "permutation_simex")) {
    return(fan_simex(d, method == "permutation_simex", bandwidth))
  }
  correlated <- !is.null(gene) && !is.null(design) && method != "uncorrelated"
  raw <- if (correlated) fan_raw_correlation(d, Y, gene, design) else 0
  fan_estimate(d, raw, method == "aggregated", bandwidth)
}
