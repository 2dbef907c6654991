# Writes quantreg's centiles for the simulated patients of simulated.csv to quantreg_values.csv.
#     Rscript quantreg.R
suppressMessages({library(quantreg); library(splines)})
made <- read.csv("simulated.csv")
lower <- c(0.05, 0.2, 0.5, 1, 2.5, 5, 10, 17.5, 25, 37.5)
centiles <- c(lower, 50, 100 - rev(lower))
fit <- rq(size ~ ns(age, knots = quantile(made$age, 0.5, type = 1)), centiles / 100, made)
ages <- c(50, 55, 60, 65, 70)
found <- predict(fit, data.frame(age = ages))
write.csv(data.frame(age = rep(ages, each = length(centiles)), centile = centiles,
                     value = signif(c(apply(found, 1, sort)), 8)), "quantreg_values.csv", row.names = FALSE)
