# The paper's CIFAR-10 problem under TPHSD as published.
seed_everything: 0
model:
  class_path: CIFAR10Problem
  init_args:
    solver:
      class_path: TPHSD
      init_args:
        objective_step: 0.02
        feasibility_step: 0.2
        objective_decay: 0.2
        feasibility_decay: 0.15
        # Without this the run never leaves TMG, and never learns from the training images.
        restore_when_infeasible: true
data:
  class_path: CIFAR10DataModule
  init_args:
    root: data
trainer:
  max_steps: 6260  # 20 epochs
