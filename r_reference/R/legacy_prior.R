# limma 3.61.8 changed how the prior is fitted when genes differ in their degrees of freedom.
# pymarray follows the earlier form (Smyth 2004; Phipson et al. 2016), which newer versions give
# when asked. Call limma::eBayes, limma::treat and limma::squeezeVar only through this function:
#
#   with_legacy_prior(limma::eBayes, fit, trend = TRUE)
with_legacy_prior <- function(moderate, ...) {
  if ("legacy" %in% names(formals(moderate))) moderate(..., legacy = TRUE) else moderate(...)
}
