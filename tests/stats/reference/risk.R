# Fits risk models to simulated.csv, and validates them on elsewhere.csv, which it writes too.
#     Rscript risk.R
# The results go to risk.csv, whose first rows name the versions that it ran with.
suppressMessages({library(rms); library(survival); library(cmprsk)})
set.seed(2)
made <- read.csv("simulated.csv")
n <- 140
other <- data.frame(patient_id = sprintf("V%03d", 1:n), x = round(rnorm(n, 118, 13)),
                    age = round(rnorm(n, 60, 9)), arm = sample(c("a", "b", "c"), n, TRUE))
event <- ceiling(rexp(n, exp(0.03 * (other$x - 115)) / 20))
death <- ceiling(rexp(n, 1 / 35))
other$months <- pmin(event, death, ceiling(runif(n, 0, 30)))
other$status <- ifelse(event == other$months, "af", ifelse(death == other$months, "died", "well"))
write.csv(other, "elsewhere.csv", row.names = FALSE, quote = FALSE)
made$af <- made$status == "af"
other$af <- other$status == "af"

rows <- list()
keep <- function(name, ...) rows[[name]] <<- paste(signif(c(...), 10), collapse = " ")
for (name in c("rms", "survival", "cmprsk")) rows[[name]] <- format(packageVersion(name))
errors <- function(fit) sqrt(diag(vcov(fit)))
wald <- function(value, error) value + c(0, -1, 1) * qnorm(0.975) * drop(error)
share <- function(value, error) plogis(wald(qlogis(value), error / (value * (1 - value))))
horizon <- 12

# Derivation. The knots are those that rcs() chooses.
logistic <- lrm(af ~ rcs(x, 4) + age + arm, made, x = TRUE, y = TRUE, eps = 1e-8)
keep("logistic", coef(logistic), errors(logistic)[-1], logistic$Design$parms$x,
     anova(logistic)[1:2, "P"], predict(logistic, type = "fitted")[1:5])
cox <- cph(Surv(months, af) ~ rcs(x, 4) + age + arm, made, x = TRUE, y = TRUE, surv = TRUE, eps = 1e-8)
plain <- coxph(Surv(made$months, made$af) ~ cox$x)
risk <- function(fit, ...) 1 - drop(summary(survfit(fit, ...), times = horizon)$surv)
centred <- drop(scale(cox$x %*% coef(cox), scale = FALSE))
keep("cox", coef(cox), errors(cox), cox$center, anova(cox)[1:2, "P"],
     1 - survest(cox, made[1:5, ], times = horizon)$surv, cox.zph(plain)$table["GLOBAL", "p"])
keep("five knots", coef(cph(Surv(months, af) ~ rcs(x, 5), made, eps = 1e-8)))
keep("three knots", coef(cph(Surv(months, af) ~ rcs(x, 3), made, eps = 1e-8)))

factor_of <- function(fit) 1 - fit$stats[["d.f."]] / fit$stats[["Model L.R."]]
shrunk <- factor_of(logistic) * coef(logistic)[-1]
keep("shrunk logistic", coef(glm(made$af ~ offset(logistic$x %*% shrunk), binomial)), shrunk)
scores <- factor_of(cox) * centred
keep("shrunk cox", factor_of(cox) * coef(cox),
     risk(coxph(Surv(made$months, made$af) ~ scores, init = 1, iter.max = 0), data.frame(scores = 0)))

made$end <- factor(made$status, c("well", "af", "died"))
other$end <- factor(other$status, c("well", "af", "died"))
then <- summary(survfit(Surv(months, end) ~ arm, made, conf.type = "log-log"), times = 20)
keep("incidence", rbind(timepoints(cuminc(made$months, made$status, made$arm, cencode = "well"), 20)$est[1:3],
                        then$lower[, 2], then$upper[, 2]))
long <- finegray(Surv(months, end) ~ x + age, made, etype = "af")
fine <- coxph(Surv(fgstart, fgstop, fgstatus) ~ x + age, long, weights = fgwt, robust = FALSE)
keep("fine-gray", coef(fine), errors(fine), risk(fine, made[1:5, ]))
# cmprsk takes ties as Breslow does, so it gets times without any.
untied <- made$months + (1:150) / 1000
gray <- crr(untied, made$status, made[c("x", "age")], failcode = "af", cencode = "well", gtol = 1e-12)
curves <- predict(gray, as.matrix(made[1:5, c("x", "age")]))
keep("crr", gray$coef, curves[sum(curves[, 1] <= horizon), -1])

# Optimism, from resamples of its own. rms gives Somers' D, and C is (1 + D) / 2.
optimism <- function(fit) validate(fit, B = 1500)
own <- optimism(lrm(af ~ x + age + arm, made, x = TRUE, y = TRUE))
keep("logistic apparent", (1 + own["Dxy", 1]) / 2, own["B", 1])
keep("logistic optimism", own["Dxy", 4] / 2, own[c("Slope", "B"), 4])
own <- optimism(cph(Surv(months, af) ~ x + age + arm, made, x = TRUE, y = TRUE))
keep("cox apparent", (1 + own["Dxy", 1]) / 2)
keep("cox optimism", own["Dxy", 4] / 2, own["Slope", 4])

# Validation.
attach(other)
scores <- predict(logistic, other)
keep("val.prob", val.prob(logit = scores, y = af, pl = FALSE)[c("Slope", "Brier")])
line <- glm(af ~ scores, binomial, epsilon = 1e-12)
level <- glm(af ~ offset(scores), binomial, epsilon = 1e-12)
area <- concordance(as.numeric(af) ~ round(scores, 8))
keep("logistic validation", share(area$concordance, sqrt(area$var)), wald(coef(line)[2], errors(line)[2]),
     wald(coef(level), errors(level)), mean(af) / mean(plogis(scores)))

y <- Surv(months, af)
scores <- round(predict(cox, other), 8)
risks <- 1 - survest(cox, other, times = horizon)$surv
line <- coxph(y ~ scores)
area <- concordance(y ~ scores, reverse = TRUE)
seen <- summary(survfit(y ~ 1), times = horizon)
# Whoever is censored at a time has outlasted the events of that time.
weighed <- function(lost) {
  followed <- survfit(Surv(months + 0.1 * lost, lost) ~ 1)
  ifelse(lost & months < horizon, 0, 1 / stepfun(followed$time, c(1, followed$surv))(pmin(months, horizon)))
}
case <- af & months <= horizon
at_horizon <- function(risks, weights) {
  c(concordance(as.numeric(case) ~ round(risks, 10), weights = weights, subset = weights > 0)$concordance,
    mean(weights * (case - risks)^2))
}
keep("cox validation", share(area$concordance, sqrt(area$var)), wald(coef(line), errors(line)),
     share(1 - seen$surv, seen$std.err), (1 - seen$surv) / mean(risks), at_horizon(risks, weighed(!af)))
treated <- risks >= 0.5
happens <- 1 - summary(survfit(y[treated] ~ 1), times = horizon)$surv
keep("net benefit", mean(treated) * (happens - (1 - happens) * 0.5 / (1 - 0.5)))
small <- coxph(Surv(months, af) ~ age + arm, made)
both <- lapply(list(round(predict(small, other), 8), scores),
               function(own) concordance(y ~ own, reverse = TRUE, influence = 1))
keep("difference", wald(both[[2]]$concordance - both[[1]]$concordance,
                        sqrt(sum((both[[2]]$dfbeta - both[[1]]$dfbeta)^2))))

scores <- predict(fine, other)
risks <- risk(fine, other)
seen <- summary(survfit(Surv(months, end) ~ 1), times = horizon)
long <- finegray(Surv(months, end) ~ scores, etype = "af")
keep("fine-gray validation",
     concordance(Surv(ifelse(status == "died", 1e6, months), af) ~ round(scores, 8), reverse = TRUE)$concordance,
     coef(coxph(Surv(fgstart, fgstop, fgstatus) ~ scores, long, weights = fgwt)),
     share(timepoints(cuminc(months, status, cencode = "well"), horizon)$est["1 af", ], seen$std.err[, 2]),
     at_horizon(risks, weighed(status == "well")))
write.csv(data.frame(name = names(rows), values = unlist(rows)), "risk.csv", row.names = FALSE, quote = FALSE)
