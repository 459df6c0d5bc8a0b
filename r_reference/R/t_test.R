# t.test for each row. All arrays are `treated` in a one-sample test.
t_test_reference <- function(M, treated, pooled) {
  tests <- apply(M, 1, function(values) {
    others <- if (!all(treated)) values[!treated]
    # t.test stops when there are too few values, or they are constant.
    test <- tryCatch(t.test(values[treated], others, var.equal = pooled), error = function(e) NULL)
    if (is.null(test) || is.na(test$p.value)) {
      return(rep(NA_real_, 3))
    }
    c(test$statistic, test$parameter, test$p.value)
  })
  baseline <- if (all(treated)) 0 else rowMeans(M[, !treated, drop = FALSE], na.rm = TRUE)
  list(
    log_fc = rowMeans(M[, treated, drop = FALSE], na.rm = TRUE) - baseline,
    stat = tests[1, ],
    df = tests[2, ],
    p_value = tests[3, ],
    q_value = p.adjust(tests[3, ], "BH"),
    p_holm = p.adjust(tests[3, ], "holm"),
    p_bonferroni = p.adjust(tests[3, ], "bonferroni")
  )
}
