"""From the learners' predictions to nuisances whose ratios are stable.

The scores divide differences of fitted ensembles by one another. Each step here makes its choices on one fold's
training rows (`fit`), and is then a function of each row's predictions (`apply`), wherever that row lies. `fold` has
the steps in order.
"""
