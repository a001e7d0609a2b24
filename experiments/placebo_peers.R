# nlme's or mgcv's test that two groups have the same mean curve, as a method of placebo.py.
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[2])
rows <- read.csv("data.csv", colClasses = c(subject = "factor"))
rows$second <- as.numeric(rows$group == "b")
rows$u <- (rows$time - mean(rows$time)) / sd(rows$time)
n_times <- length(unique(rows$time))

if (arguments[1] == "nlme") {
  rows$basis <- cbind(1, splines::ns(rows$u, df = min(4, n_times - 1)))
  rows$difference <- rows$basis * rows$second
  # A continuous AR(1) cannot take two rows at one time.
  rows$moment <- rows$u + 1e-4 * ave(rows$u, rows$subject, rows$u, FUN = seq_along)
  fit <- nlme::lme(
    response ~ 0 + basis + difference, data = rows, random = ~ u | subject,
    correlation = nlme::corCAR1(form = ~ moment | subject), control = nlme::lmeControl(opt = "optim")
  )
  estimates <- nlme::fixef(fit)
  tested <- startsWith(names(estimates), "difference")
  statistic <- estimates[tested] %*% solve(vcov(fit)[tested, tested], estimates[tested])
  p_value <- pf(statistic / sum(tested), sum(tested), nlevels(rows$subject) - 2, lower.tail = FALSE)
} else {
  suppressMessages(library(mgcv))
  size <- min(10, n_times)
  fit <- bam(
    response ~ s(u, k = size) + s(u, by = second, k = size) + s(u, subject, bs = "fs", k = min(5, n_times - 1), m = 1),
    data = rows, discrete = TRUE
  )
  p_value <- summary(fit, re.test = FALSE)$s.table["s(u):second", "p-value"]
}
write.csv(data.frame(parameter = "mean test", estimate = NA, p_value = p_value), "parameters.csv", row.names = FALSE)
