# A lower loss that is flat between two steep walls. The optimum is f = 0, at (0, 0.5).
seed_everything: 0
model:
  class_path: FlatBottomProblem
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
