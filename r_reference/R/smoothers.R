# The smoothers, at the data and in their order.

smooth_lowess <- function(x, y, span, iterations = 4) {
  fitted <- numeric(length(x))
  fitted[order(x)] <- lowess(x, y, f = span, iter = iterations - 1)$y
  fitted
}

smooth_weighted_lowess <- function(x, y, weights, span, iterations = 4) {
  limma::weightedLowess(x, y, weights, span = span, iterations = iterations)$fitted
}

smooth_loess <- function(x, y, weights, at, span, degree, family, surface) {
  fit <- loess(
    y ~ x,
    weights = weights, span = span, degree = degree, family = family,
    control = loess.control(surface = surface, statistics = "none")
  )
  list(fitted = unname(fitted(fit)), predicted = unname(predict(fit, data.frame(x = at))))
}
