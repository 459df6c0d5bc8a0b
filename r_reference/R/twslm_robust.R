# The robust semilinear model of Wang et al. (2005), by reweighting one dense regression.
#
#   twslm_robust(y, x, design, ..., loss = "huber", leverage = "none", tolerance = 1e-10,
#                max_iterations = 500, least_weight = 1e-8)
#   twslm_rlm(y, x, design, ..., loss = "huber", scale = "proposal 2", tolerance = 1e-10,
#             max_iterations = 500)
#
# `...` is as for twslm_lm. With u = sqrt(weight) * residual / scale:
#
# loss          "huber" (1.345), or "tukey" (4.685), which starts from Huber's fit.
# leverage      "none" is the published scale, sum(chi(u)) = (N - p) E chi. With any other kind
#               (see twslm_leverage; from the least-squares fit) it is
#               sum(chi(u / sqrt(1 - leverage))) = N E chi, over the N whose leverage is below 1.
# least_weight  The weight of a rejected spot, so that a gene that loses all its spots has their mean.
# scale         For MASS::rlm: "proposal 2", which with Huber's loss is the published scale, or "MAD".
#
# Both give `effects`, `curves` and `residuals` as twslm_lm does, `scale`, `robust_weights`
# (arrays x spots, without the prior weights), `iterations` and `converged`.
twslm_robust <- function(..., loss = "huber", leverage = "none", tolerance = 1e-10,
                         max_iterations = 500, least_weight = 1e-8) {
  model <- twslm_model(...)
  columns <- twslm_columns(model)
  response <- twslm_response(model)
  fit <- twslm_joint_fit(model)
  room <- 1 - twslm_leverage(model, leverage, fit)
  counted <- room > 1e-8
  n <- if (leverage == "none") length(response) - fit$rank else sum(counted)

  for (stage in twslm_losses[unique(c("huber", match.arg(loss, names(twslm_losses))))]) {
    for (iteration in seq_len(max_iterations)) {
      residuals <- sqrt(model$w) * fit$residuals
      scale <- twslm_scale(residuals[counted] / sqrt(room[counted]), stage$chi, n)
      robust <- stage$weight(residuals / scale)
      previous <- fit
      fit <- lm.wfit(columns, response, model$w * pmax(robust, least_weight), tol = 1e-10)
      converged <- max(abs(fit$residuals - previous$residuals)) < tolerance
      if (converged) break
    }
  }
  c(twslm_report(model, fit$coefficients), list(
    scale = scale, robust_weights = twslm_matrix(model, robust),
    iterations = iteration, converged = converged
  ))
}

twslm_chi_limit <- 2.5

twslm_losses <- list(
  huber = list(
    weight = function(u) pmin(1, 1.345 / abs(u)),
    chi = function(u) pmin(u^2, twslm_chi_limit^2)
  ),
  tukey = list(
    weight = function(u) pmax(1 - (u / 4.685)^2, 0)^2,
    chi = function(u) 1 - pmax(1 - (u / twslm_chi_limit)^2, 0)^3
  )
)

# Equation 8: the scale at which the sum of chi is n times its mean under the standard normal.
twslm_scale <- function(residuals, chi, n) {
  inside <- integrate(function(u) chi(u) * dnorm(u), 0, twslm_chi_limit, rel.tol = 1e-13)$value
  expected <- 2 * (inside + chi(twslm_chi_limit) * pnorm(-twslm_chi_limit))
  excess <- function(log_scale) sum(chi(residuals / exp(log_scale))) - n * expected
  exp(uniroot(excess, log(sd(residuals)) + c(-1, 1), extendInt = "downX", tol = 1e-14)$root)
}

twslm_rlm <- function(..., loss = "huber", scale = "proposal 2", tolerance = 1e-10,
                      max_iterations = 500) {
  model <- twslm_model(...)
  coefficients <- coef(twslm_joint_fit(model))
  kept <- !is.na(coefficients) # rlm refuses aliased columns.
  columns <- sqrt(model$w) * twslm_columns(model)[, kept, drop = FALSE]
  response <- sqrt(model$w) * twslm_response(model)
  psi <- list(huber = MASS::psi.huber, tukey = MASS::psi.bisquare)
  for (stage in psi[unique(c("huber", match.arg(loss, names(psi))))]) {
    fit <- MASS::rlm(columns, response, psi = stage, init = coefficients[kept], scale.est = scale,
                     k2 = twslm_chi_limit, acc = tolerance, maxit = max_iterations)
    coefficients[kept] <- coef(fit)
  }
  c(twslm_report(model, coefficients), list(
    scale = fit$s, robust_weights = twslm_matrix(model, fit$w),
    iterations = length(fit$conv), converged = fit$converged
  ))
}
