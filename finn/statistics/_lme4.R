# One fit by lme4, with tests by lmerTest and car. Every argument is numbers, or the name of a
# family or link that finn has checked; no text of the user's gets here.
local({
  has_converged <- function(model) {
    if (!inherits(model, "merMod")) return(model$converged)
    state <- model@optinfo$conv
    complaints <- "failed to converge|unable to evaluate|numerically singular"
    state$opt == 0 && !any(grepl(complaints, unlist(state$lme4$messages))) && has_sound_se(model)
  }

  # glmer's standard errors come from finite differences, which noise can make far too small.
  has_sound_se <- function(model) {
    if (!lme4::isGLMM(model)) return(TRUE)
    variances <- function(...) diag(as.matrix(suppressWarnings(vcov(model, ...))))
    isTRUE(all(variances() > variances(use.hessian = FALSE) / 2))
  }

  # The value of an expression, and the warnings that it gave.
  noting <- function(expression) {
    notes <- character()
    value <- withCallingHandlers(
      expression,
      warning = function(condition) {
        notes <<- c(notes, conditionMessage(condition))
        invokeRestart("muffleWarning")
      },
      message = function(condition) invokeRestart("muffleMessage")
    )
    list(value = value, notes = notes)
  }

  fit_mixed <- function(formula, data, family, is_linear) {
    # finn has scaled the columns, and counted those random effects that have rows.
    checks <- list(check.scaleX = "ignore", check.nobs.vs.nRE = "ignore")
    make_control <- if (is_linear) lme4::lmerControl else lme4::glmerControl
    attempt <- function(...) {
      control <- do.call(make_control, c(checks, list(...)))
      noting(
        if (is_linear) {
          lmerTest::lmer(formula, data, control = control)
        } else {
          lme4::glmer(formula, data, family, control = control)
        }
      )
    }
    first <- attempt()
    converged <- has_converged(first$value)
    if (converged && !(is_linear && lme4::isSingular(first$value))) return(first)

    # lme4's default optimisers often stop just short of its own test of the gradient, or get
    # stuck at a variance of zero. Their fit stands unless another is better.
    settings <- list(optimizer = "bobyqa", optCtrl = list(maxfun = 1e5))
    if (!is_linear) settings$tolPwrss <- 1e-10
    second <- tryCatch(do.call(attempt, settings), error = function(condition) first)
    gain <- logLik(second$value) - logLik(first$value)
    if (has_converged(second$value) && (!converged || gain > 1e-5)) second else first
  }

  test <- function(model, hypothesis, null, wald) {
    rhs <- drop(hypothesis %*% null)
    if (wald || !inherits(model, "merMod")) {
      # Given the covariance, car takes no sums of squares, which it cannot do without an intercept.
      covariance <- as.matrix(vcov(model))
      row <- car::linearHypothesis(model, hypothesis, rhs, test = "Chisq", vcov. = covariance)
      chi_square <- row$Chisq[2]
      if (wald) c(chi_square, Inf) else c(chi_square / nrow(hypothesis), df.residual(model))
    } else {
      row <- lmerTest::contestMD(model, hypothesis, rhs = rhs)
      c(row[["F value"]], row[["DenDF"]])
    }
  }

  # The coefficients that are asked for are `to_beta` times those of `fixed`.
  fit <- function(response, offset, fixed, to_beta, members, effects, family, link, hypotheses,
                  null, wald) {
    data <- data.frame(o = offset)
    data$y <- drop(matrix(response, nrow(data)))
    data$x <- matrix(fixed, nrow(data))
    groups <- sprintf("g%d", seq_along(members))
    slopes <- sprintf("z%d", seq_along(members))
    for (index in seq_along(members)) {
      data[[groups[index]]] <- factor(members[[index]])
      data[[slopes[index]]] <- matrix(effects[[index]], nrow(data))
    }
    terms <- c("0", "x", "offset(o)", sprintf("(0 + %s | %s)", slopes, groups))
    formula <- reformulate(terms, "y")
    is_linear <- family == "gaussian" && link == "identity"
    family <- getExportedValue("stats", if (family == "gamma") "Gamma" else family)(link)

    is_mixed <- length(members) > 0
    fitted <- if (is_mixed) {
      fit_mixed(formula, data, family, is_linear)
    } else {
      noting(glm(formula, family, data))
    }
    model <- fitted$value
    beta <- if (is_mixed) lme4::fixef(model) else coef(model)
    if (sum(!is.na(beta)) < ncol(data$x)) stop("The fixed effects are too nearly collinear.")
    to_beta <- matrix(to_beta, length(beta))
    df <- if (is_mixed && is_linear) {
      apply(to_beta, 1, function(row) lmerTest::contest1D(model, row)$df)
    } else if (!is_mixed && family$family %in% c("gaussian", "Gamma")) {
      df.residual(model)
    } else {
      Inf
    }
    tests <- lapply(hypotheses, function(hypothesis) tryCatch(
      test(model, matrix(hypothesis, ncol = length(beta)), null, wald),
      error = function(condition) c(NaN, NaN)
    ))
    list(
      beta = drop(to_beta %*% beta),
      se = sqrt(diag(to_beta %*% as.matrix(vcov(model)) %*% t(to_beta))),
      df = rep_len(as.numeric(df), length(beta)),
      tests = as.numeric(unlist(tests)),
      covariances = if (is_mixed) unname(lme4::VarCorr(model)[groups]) else list(),
      dispersion = if (is_mixed) sigma(model)^2 else summary(model)$dispersion,
      converged = has_converged(model),
      singular = is_mixed && lme4::isSingular(model),
      notes = fitted$notes
    )
  }

  function(...) tryCatch(
    {
      found <- noting(fit(...))
      found$value$notes <- unique(c(found$value$notes, found$notes))
      found$value
    },
    error = function(condition) list(error = conditionMessage(condition))
  )
})
