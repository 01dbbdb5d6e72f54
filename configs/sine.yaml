# The paper's sine problem under TPHSD as published. The optimum is f = 1.
seed_everything: 0
model:
  class_path: SineProblem
  init_args:
    n: 10
    solver:
      class_path: TPHSD
      init_args:
        objective_step: 0.3
        feasibility_step: 0.25
        objective_decay: 0.3
        feasibility_decay: 0.16
        # Wide, so that the run switches both ways before it settles in TMG.
        tolerance: 2.0
        restore_when_infeasible: true
trainer:
  max_steps: 2500
  precision: 64-true
  accelerator: cpu  # Quicker at this size, and MPS has no float64.
  log_every_n_steps: 2
