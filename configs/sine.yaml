# The paper's sine problem under TPHSD as published. The optimum is f = 1.
seed_everything: 0
model:
  class_path: SineProblem
  init_args:
    n: 10
    solver:
      class_path: TPHSD
      init_args:
        objective_step: 0.2
        feasibility_step: 0.17
        objective_decay: 0.35
        feasibility_decay: 0.2
        # Wide, so that the run switches a few times before it settles in TMG.
        tolerance: 4.0
        restore_when_infeasible: true
trainer:
  max_steps: 1500
  precision: 64-true
  log_every_n_steps: 2
