# Writes a simulated cohort with missed visits, and what lme4 and lmerTest make of it.
# Run in this folder: Rscript mixed.R
suppressPackageStartupMessages(library(lmerTest))
set.seed(7)
patients <- 24
d <- data.frame(patient_id = rep(sprintf("P%05d", 1:patients), each = 4), visit = 1:4)
own <- rep(1:patients, each = 4)
d$arm <- c("a", "b", "c")[own %% 3 + 1]
d$age <- round(rnorm(patients, 60, 9))[own]
d$weight <- round(rnorm(patients, 80, 9)[own] + rnorm(nrow(d), 0, 3), 1)
d$months <- round(6 * (d$visit - 1) + (d$visit > 1) * runif(nrow(d), -1, 1), 1)
d$y <- round(100 + 0.3 * d$age + 0.2 * d$months * (d$arm == "b") + rnorm(patients, 0, 7)[own] +
  rnorm(nrow(d), 0, 4), 2)
# Patients differ less than chance would have them, so their variance is estimated as 0.
noise <- rnorm(nrow(d))
d$flat <- round(50 + noise - 0.4 * ave(noise, own), 2)
d <- d[runif(nrow(d)) < c(0.95, 0.8, 0.8, 0.7)[d$visit], ]
write.csv(d, "mixed_cohort.csv", row.names = FALSE, quote = FALSE)
d$visit <- factor(d$visit)

rows <- list()
exact <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
# Each of `terms` is named as in pwavedb, and lists contrasts. A contrast is a sum of coefficients.
keep <- function(model, formula, terms) {
  fit <- suppressMessages(lmer(formula, d, control = exact))
  variances <- as.data.frame(VarCorr(fit))$vcov
  for (term in names(terms)) {
    L <- t(sapply(terms[[term]], function(parts) 1 * (names(fixef(fit)) %in% parts)))
    if (nrow(L) == 1) {
      found <- contest(fit, L, joint = FALSE)
      numbers <- c(found$Estimate, found$lower, found$upper, found$df, found$`Pr(>|t|)`)
    } else {
      found <- contest(fit, L, joint = TRUE)
      numbers <- c(NA, NA, NA, found$DenDF, found$`Pr(>F)`)
    }
    numbers <- signif(c(numbers, variances[1] / sum(variances)), 8)
    names(numbers) <- c("estimate", "ci_low", "ci_high", "df", "p", "icc")
    rows[[length(rows) + 1]] <<- data.frame(model, term, t(numbers))
  }
}
visits <- list(
  "Any change" = list("visit2", "visit3", "visit4"),
  "Visit 2 against 1" = list("visit2"), "Visit 4 against 1" = list("visit4")
)
keep("visits", y ~ visit + (1 | patient_id), visits)
keep("flat", flat ~ visit + (1 | patient_id), visits)
keep("groups", y ~ visit * arm + age + weight + (1 | patient_id), list(
  "Visit 3 against 1 in a" = list("visit3"),
  "Visit 3 against 1 in b" = list(c("visit3", "visit3:armb")),
  "Visit 4 against 1 × c against a" = list("visit4:armc"),
  "Any difference in change" = as.list(outer(paste0("visit", 2:4), c(":armb", ":armc"), paste0)),
  "b against a at visit 1" = list("armb"),
  "b against a at visit 2" = list(c("armb", "visit2:armb")),
  "age" = list("age"), "weight" = list("weight")
))
keep("time", y ~ months * arm + age + (1 | patient_id), list(
  "Change per unit of months in a" = list("months"),
  "Change per unit of months in b" = list(c("months", "months:armb")),
  "Change per unit of months × b against a" = list("months:armb"),
  "Any difference in change" = list("months:armb", "months:armc"),
  "c against a at months = 0" = list("armc")
))
d <- merge(d[d$visit != 1, ], setNames(d[d$visit == 1, c("patient_id", "y")], c("patient_id", "first")))
keep("baseline", y ~ visit * arm + first + (1 | patient_id), list(
  "b against a at visit 2" = list("armb"),
  "b against a at visit 4" = list(c("armb", "visit4:armb"))
))
write.csv(do.call(rbind, rows), "mixed_values.csv", row.names = FALSE, na = "", fileEncoding = "UTF-8")
