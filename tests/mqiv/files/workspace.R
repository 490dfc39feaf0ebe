# Writes workspace.RData, for the tests of the R reader.
study <- data.frame(y = c(1.5, 2, 3, 4))
study <- list2DF(c(study, list(named = factor(c(a = "u", b = NA, c = "v", d = "u")))))
study$grade <- ordered(c("low", "high", "mid", "low"), c("low", "mid", "high"))
study$fruit <- haven::labelled_spss(c("a", "X", "b", "a"), c(Refused = "X"), na_values = "X", label = "Favourite fruit")
study$day <- as.Date("2020-01-01") + 0:3
study$time <- as.POSIXct("2020-06-01 10:00", tz = "Europe/Oslo") + 3600 * 0:3
model <- glm(c(0, 1, 1, 0) ~ y, binomial, study)
helper <- compiler::cmpfun(function(x, ...) x + 1)
counts <- table(study$named, study$grade)
bytes <- as.raw(1:3)
save(model, helper, counts, bytes, study, file = "workspace.RData", compress = "xz")
