# Seconds for one realization by gstat's sequential Gaussian simulation, with 30 neighbours as in its examples.
# Arguments: a CSV file of observations, one of nodes, the range, the partial sill, the nugget, the mean, and the count.
arguments <- commandArgs(trailingOnly = TRUE)
observations <- read.csv(arguments[1])
nodes <- read.csv(arguments[2])
numbers <- as.numeric(arguments[3:7])
model <- gstat::vgm(psill = numbers[2], "Sph", range = numbers[1], nugget = numbers[3])
simulate <- function() {
  gstat::krige(
    value ~ 1, ~ x + y, observations, nodes,
    model = model, beta = numbers[4], nmax = 30, nsim = numbers[5], debug.level = 0
  )
}
cat(format(packageVersion("gstat")), min(replicate(3, system.time(simulate())[["elapsed"]])) / numbers[5])
