# The difference between two arms' times of peak by mgcv, with an interval from draws of its coefficients.
suppressMessages(library(mgcv))
setwd(tail(commandArgs(trailingOnly = TRUE), 1))
rows <- read.csv("data.csv", colClasses = c(subject = "factor", arm = "factor"))

# settings.json has a key to a line, so no JSON package is needed.
setting <- function(key) as.numeric(gsub('.*: |[",]', "", grep(key, readLines("settings.json"), value = TRUE)))
set.seed(setting("seed"))

fit <- bam(response ~ arm + s(time, by = arm) + s(time, subject, bs = "fs", k = 5, m = 1), data = rows, discrete = TRUE)
coefficients <- rbind(coef(fit), rmvn(2000, coef(fit), vcov(fit)))
times <- seq(min(rows$time), max(rows$time), length.out = 1001)
peak_times <- function(arm) {
  grid <- data.frame(time = times, arm = arm, subject = rows$subject[1])
  design <- predict(fit, grid, type = "lpmatrix", exclude = "s(time,subject)", discrete = FALSE)
  times[max.col(coefficients %*% t(design), "first")]
}
delays <- peak_times("drug") - peak_times("control")
draws <- delays[-1]
ends <- quantile(draws, c(1 - setting("level"), 1 + setting("level")) / 2)
answer <- data.frame(
  parameter = "peak_delay", estimate = delays[1], std_error = sd(draws), ci_low = ends[1], ci_high = ends[2],
  p_value = min(1, 2 * min(mean(draws <= 0), mean(draws >= 0)))
)
write.csv(answer, "parameters.csv", row.names = FALSE)
