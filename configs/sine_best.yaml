# The paper's sine problem at n = 50, under the best TPHSD that examples/paper_sine.py finds with --rule final.
seed_everything: 0
model:
  class_path: SineProblem
  init_args:
    n: 50
    seed: 0
    solver:
      class_path: TPHSD
      init_args:
        objective_step: 0.09
        feasibility_step: 0.03
        objective_decay: 0.02
        feasibility_decay: 0.015
        momentum: 0.99
        tolerance: 10.0
trainer:
  max_steps: 1000
  precision: 64-true
  accelerator: cpu  # Quicker at this size, and MPS has no float64.
