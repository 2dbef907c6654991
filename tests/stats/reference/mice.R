# Writes mice_cohort.csv, which is simulated, and mice's results for it to mice_values.csv.
#     Rscript mice.R
suppressMessages({library(mice); library(survival); library(sandwich)})
set.seed(3)
n <- 300
weight <- round(60 + rgamma(n, 4) * 5)
x <- round(110 + 0.4 * (weight - 80) + rnorm(n, 0, 10))
diabetes <- runif(n) < plogis((weight - 88) / 15)
site <- sample(c("north", "south", "west"), n, TRUE, c(5, 3, 2))
score <- 0.04 * (x - 110) + 0.04 * (weight - 80) + 0.6 * diabetes - 0.5 * (site == "south")
event <- ceiling(rexp(n, exp(score) / 50))
months <- pmin(event, ceiling(runif(n, 20, 40)))
made <- data.frame(patient_id = sprintf("S%03d", 1:n), x, weight, diabetes = ifelse(diabetes, "yes", "no"),
                   site, months, died = as.integer(event == months), size = round(40 + 3 * score + rnorm(n, 0, 4), 1))
for (name in c("weight", "diabetes", "site"))
  made[runif(n) < plogis(-1.8 + made$died * (0.4 + 0.08 * (x - 110))), name] <- NA
write.csv(made, "mice_cohort.csv", row.names = FALSE, quote = FALSE, na = "")
made <- transform(made, diabetes = factor(diabetes), site = factor(site), hazard = nelsonaalen(made, months, died))

rows <- list(mice = format(packageVersion("mice")))
keep <- function(name, ...) rows[[name]] <<- paste(signif(unlist(c(...)), 10), collapse = " ")
terms <- c("x", "weight", "diabetes", "site")
models <- list(
  logit = function(d, own = terms) glm(reformulate(own, "died"), binomial, d, epsilon = 1e-12),
  linear = function(d) lm(reformulate(terms, "size"), d),
  survival = function(d) coxph(Surv(months, died) ~ x + weight + diabetes + site, d))
outcomes <- list(logit = "died", linear = "size", survival = c("died", "hazard"))
pooled <- function(fits) {
  found <- summary(pool(as.mira(fits)), type = "all", conf.int = TRUE)
  found[found$term != "(Intercept)", ]
}

# With many imputations, for the estimates, their errors, and the variance between imputations.
for (kind in names(models)) {
  many <- mice(made[c(terms, outcomes[[kind]])], m = 100, printFlag = FALSE)
  fits <- lapply(complete(many, "all"), function(d) models[[kind]](cbind(d[terms], made[c("months", "died", "size")])))
  keep(paste(kind, "many"), pooled(fits)[c("estimate", "std.error", "b")])
}

# With five whose values are kept, for the pooling alone.
few <- mice(made[c(terms, "died")], m = 5, printFlag = FALSE)
for (name in terms[-1]) keep(name, lapply(few$imp[[name]], as.numeric))
sets <- lapply(complete(few, "all"), function(d) cbind(d[terms], made[c("months", "died", "size")]))
for (kind in c("logit", "survival"))
  keep(kind, pooled(lapply(sets, models[[kind]]))[c("estimate", "2.5 %", "97.5 %", "p.value", "lambda")])
fits <- lapply(sets, models$linear)
one <- pool.scalar(sapply(fits, function(f) coef(f)["x"]), sapply(fits, function(f) vcovHC(f, "HC3")["x", "x"]), n, 6)
keep("linear", one$qbar, one$qbar + c(-1, 1) * qt(0.975, one$df) * sqrt(one$t))
# The test D1 is written out, as mice's needs the package mitml.
fits <- lapply(sets, models$logit)
q <- sapply(fits, function(f) coef(f)[5:6])
within <- Reduce(`+`, lapply(fits, function(f) vcov(f)[5:6, 5:6])) / 5
r <- 1.2 * sum(diag(cov(t(q)) %*% solve(within))) / 2
d1 <- mahalanobis(rowMeans(q), c(0, 0), within) / (2 * (1 + r))
keep("wald", pf(d1, 2, 4 + 4 * (1 + 0.75 / r)^2, lower.tail = FALSE))
# The likelihood ratio at the pooled estimates is written out, as mice's D3 fits the intercept anew.
pairs <- list(lapply(sets, models$logit), lapply(sets, models$logit, terms[-1]))
deviances <- sapply(pairs, function(fits) {
  common <- rowMeans(sapply(fits, coef))
  mean(sapply(fits, function(f) -2 * sum(dbinom(f$y, 1, plogis(model.matrix(f) %*% common), TRUE))))
})
x <- pooled(pairs[[1]])[1, ]
keep("likelihood", pf(diff(deviances) / (1 + x$riv), 1, x$df, lower.tail = FALSE))
write.csv(data.frame(name = names(rows), values = unlist(rows)), "mice_values.csv", row.names = FALSE)
