# A problem whose lower Hessian is zero at the answer. The optimum is f = 0, at (0, 0).
seed_everything: 0
model:
  class_path: QuarticProblem
  init_args:
    solver:
      class_path: TPHSD
      init_args:
        objective_step: 0.1
        feasibility_step: 0.1
trainer:
  max_steps: 3000
  precision: 64-true
  accelerator: cpu  # Quicker at this size, and MPS has no float64.
